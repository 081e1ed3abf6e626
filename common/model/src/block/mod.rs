//! Blocks, their places and their fingerprints.

mod buffer;
#[cfg(target_arch = "x86_64")]
mod lanes;

use std::ops::{Add, BitXorAssign, Range, Sub};

pub use buffer::Buffer;
use rangemap::RangeSet;
use serde::{Deserialize, Serialize};
use sha1::{Digest, Sha1};

use crate::failure::{Malformed, Result, ensure};

/// Bytes in a block.
pub const BLOCK: usize = 4096;
/// The largest image, in bytes.
pub const MAX_SIZE: u64 = 256 << 40;
/// The largest image, in blocks.
pub const MAX_BLOCKS: u64 = MAX_SIZE / BLOCK as u64;

/// The size of so many whole blocks.
pub const fn bytes_in(blocks: u64) -> u64 {
    blocks * BLOCK as u64
}

/// How many blocks so many bytes touch.
pub const fn blocks_in(bytes: u64) -> u64 {
    bytes.div_ceil(BLOCK as u64)
}

/// How many blocks a set has.
pub fn count(blocks: &RangeSet<Position>) -> u64 {
    blocks.iter().map(|range| range.end - range.start).sum()
}

pub fn is_zero(bytes: &[u8]) -> bool {
    static ZEROS: [u8; BLOCK] = [0; BLOCK];
    bytes.chunks(BLOCK).all(|block| block == &ZEROS[..block.len()])
}

/// A block's index within an image, a file or a list of blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Position(pub u64);

impl Position {
    pub const fn offset(self) -> u64 {
        bytes_in(self.0)
    }

    pub const fn extent(self, blocks: u64) -> Extent {
        Extent { start: self, blocks }
    }
}

impl Add<u64> for Position {
    type Output = Self;
    fn add(self, blocks: u64) -> Self {
        Self(self.0 + blocks)
    }
}

impl Sub for Position {
    type Output = u64;
    fn sub(self, earlier: Self) -> u64 {
        self.0 - earlier.0
    }
}

/// Consecutive blocks.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Extent {
    pub start: Position,
    pub blocks: u64,
}

impl Extent {
    /// All of any image.
    pub const ALL: Self = Position(0).extent(MAX_BLOCKS);

    /// An extent from untrusted numbers.
    pub fn checked(start: u64, blocks: u64) -> Result<Self, Malformed> {
        let fits = start.checked_add(blocks).is_some_and(|end| end <= MAX_BLOCKS);
        ensure(blocks > 0 && fits, "an extent is empty or lies past the largest image")?;
        Ok(Position(start).extent(blocks))
    }

    /// The blocks that these bytes lie in.
    pub fn touching(bytes: Range<u64>) -> Self {
        (Position(bytes.start / BLOCK as u64)..Position(blocks_in(bytes.end))).into()
    }

    pub fn end(self) -> Position {
        self.start + self.blocks
    }

    pub fn range(self) -> Range<Position> {
        self.start..self.end()
    }

    /// The blocks that both have, if any.
    pub fn overlap(self, other: Self) -> Option<Self> {
        let (start, end) = (self.start.max(other.start), self.end().min(other.end()));
        (start < end).then(|| (start..end).into())
    }

    /// Its parts that are in a set.
    pub fn among(self, set: &RangeSet<Position>) -> impl Iterator<Item = Self> {
        set.overlapping(self.range()).filter_map(move |range| self.overlap(range.clone().into()))
    }

    /// The length of a buffer for these blocks.
    pub fn buffer_len(self) -> usize {
        self.blocks as usize * BLOCK
    }

    /// Where these blocks lie in a buffer that begins at `base`.
    pub fn in_buffer(self, base: Position) -> Range<usize> {
        let start = (self.start - base) as usize * BLOCK;
        start..start + self.buffer_len()
    }

    /// The bytes that these blocks have in an image of `size`, whose last block may be short.
    pub fn bytes_within(self, size: u64) -> u64 {
        self.end().offset().min(size).saturating_sub(self.start.offset())
    }

    /// Cuts it into parts of at most `blocks`.
    pub fn split(self, blocks: u64) -> impl Iterator<Item = Self> {
        (0..self.blocks.div_ceil(blocks))
            .map(move |part| (self.start + part * blocks).extent(blocks.min(self.blocks - part * blocks)))
    }
}

impl From<Range<Position>> for Extent {
    fn from(range: Range<Position>) -> Self {
        range.start.extent(range.end - range.start)
    }
}

/// Whatever blocks can be read from by position. Nothing says that they are right.
pub trait Blocks: Send + Sync {
    /// Fills `buffer`, which is as long as the extent.
    fn read(&self, extent: Extent, buffer: &mut [u8]) -> Result<()>;

    /// Says that these blocks will soon be read, so that the storage can work on many reads at once.
    fn prefetch(&self, _extent: Extent) {}

    fn read_new(&self, extent: Extent) -> Result<Buffer> {
        let mut buffer = Buffer::zeroed(extent.buffer_len());
        self.read(extent, &mut buffer).map(|()| buffer)
    }
}

impl Blocks for Vec<u8> {
    fn read(&self, extent: Extent, buffer: &mut [u8]) -> Result<()> {
        let blocks = self.get(extent.in_buffer(Position(0)));
        buffer.copy_from_slice(blocks.ok_or(Malformed("blocks were asked for that are not there"))?);
        Ok(())
    }
}

/// A block's SHA-1. It finds blocks; only seals prove them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Fingerprint(pub [u8; Self::LEN]);

impl Fingerprint {
    pub const LEN: usize = 20;

    /// The fingerprint of each block. The last may be short.
    pub fn of_each<'a>(blocks: impl IntoIterator<Item = &'a [u8]>) -> Vec<Self> {
        let blocks = Vec::from_iter(blocks);
        let mut digests = Vec::with_capacity(blocks.len());
        #[cfg(target_arch = "x86_64")]
        digests.extend(blocks.chunks(lanes::LANES).map_while(lanes::digests).flatten());
        digests
            .extend(blocks[digests.len()..].iter().map(|block| <[u8; Self::LEN]>::from(Sha1::digest(block))));
        digests.into_iter().map(|digest| Self(crate::fault::weaken(digest))).collect()
    }

    pub fn pack(fingerprints: &[Self]) -> Vec<u8> {
        fingerprints.iter().map(|fingerprint| fingerprint.0).collect::<Vec<_>>().into_flattened()
    }

    pub fn unpack(bytes: &[u8]) -> Result<Vec<Self>, Malformed> {
        let (whole, rest) = bytes.as_chunks();
        ensure(rest.is_empty(), "a list of fingerprints is cut short")?;
        Ok(whole.iter().copied().map(Self).collect())
    }
}

/// The XOR of fingerprints, so it can be kept in any order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Checksum(pub [u8; Fingerprint::LEN]);

impl Checksum {
    pub fn of(fingerprints: &[Fingerprint]) -> Self {
        let mut checksum = Self::default();
        for fingerprint in fingerprints {
            checksum ^= Self(fingerprint.0);
        }
        checksum
    }
}

impl BitXorAssign for Checksum {
    fn bitxor_assign(&mut self, other: Self) {
        for (ours, theirs) in self.0.iter_mut().zip(other.0) {
            *ours ^= theirs;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_number_of_blocks_get_their_sha1_whether_or_not_the_last_is_short() {
        let mut bytes = vec![0; 26 * BLOCK];
        blake3::Hasher::new().finalize_xof().fill(&mut bytes);
        for length in (0..=bytes.len()).step_by(BLOCK / 2) {
            let blocks = bytes[bytes.len() - length..].chunks(BLOCK);
            let expected: Vec<_> =
                blocks.clone().map(|block| Fingerprint(Sha1::digest(block).into())).collect();
            assert_eq!(Fingerprint::of_each(blocks), expected, "{length} bytes");
        }
    }
}
