//! A pack: many blocks in zstd frames, behind a table by which a reader finds the few that it lacks.
//!
//! ```text
//! table    magic (8), version (4), then each frame's length (4)
//! hints    for each block, the first 6 bytes of its fingerprint, by which a reader finds it at home
//! digests  for each block, 16 bytes of its BLAKE3, by which a publisher is sure that it is here
//! frames
//! ```

use std::ops::Range;

use blockferry_codec::FRAME_BLOCKS;
use blockferry_model::{
    block::{BLOCK, bytes_in},
    delivery::Level,
    failure::Result,
    manifest::Prefix,
};
use serde::{Deserialize, Serialize};
use zstd::zstd_safe::compress_bound;

use super::{Object, VERSION, compress, damaged, known, sound};

const MAGIC: [u8; 8] = *b"BFERRYPK";
const HEADER: u64 = 12;
/// A pack ends once it has so many bytes or blocks.
const FULL_BYTES: usize = 32 << 20;
const MOST_BLOCKS: u64 = 1 << 17;

pub(crate) type Digest = [u8; 16];

pub(crate) fn digest(block: &[u8]) -> Digest {
    let hash = blake3::hash(block);
    std::array::from_fn(|index| hash.as_bytes()[index])
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Pack {
    #[serde(flatten)]
    pub(crate) object: Object,
    pub(crate) blocks: u64,
    /// In each frame but the last.
    pub(crate) frame_blocks: u64,
}

/// Where each of a pack's frames lies.
pub(crate) struct Table(Vec<Range<u64>>);

impl Table {
    pub(crate) fn frame(&self, frame: u64) -> Range<u64> {
        self.0[frame as usize].clone()
    }
}

impl Pack {
    pub(super) fn check(&self) -> Result<()> {
        let fits = (1..=MOST_BLOCKS).contains(&self.blocks)
            && (1..=FRAME_BLOCKS).contains(&self.frame_blocks)
            && self.digests(0..self.blocks).end < self.object.size;
        sound(fits, "a pack has an impossible size")
    }

    pub(crate) fn frames(&self) -> u64 {
        self.blocks.div_ceil(self.frame_blocks)
    }

    /// This and the next two give bytes of the object.
    pub(crate) fn table(&self) -> Range<u64> {
        0..HEADER + 4 * self.frames()
    }

    pub(crate) fn hints(&self, slots: Range<u64>) -> Range<u64> {
        column::<Prefix>(self.table().end, slots)
    }

    pub(crate) fn digests(&self, slots: Range<u64>) -> Range<u64> {
        column::<Digest>(self.hints(0..self.blocks).end, slots)
    }

    /// The blocks that a frame has.
    pub(crate) fn slots_of(&self, frame: u64) -> Range<u64> {
        frame * self.frame_blocks..self.blocks.min((frame + 1) * self.frame_blocks)
    }

    pub(crate) fn read_table(&self, bytes: &[u8]) -> Result<Table> {
        let numbers =
            bytes.strip_prefix(&MAGIC).ok_or_else(|| damaged("it does not begin as a pack does"))?;
        let mut numbers = numbers.as_chunks().0.iter().map(|&bytes| u32::from_le_bytes(bytes));
        // Its entry has a version that is known, so another one here is damage.
        known(numbers.next().unwrap_or_default()).map_err(|_| damaged("its version is not its entry's"))?;
        let (mut end, longest) =
            (self.digests(0..self.blocks).end, compress_bound(self.frame_blocks as usize * BLOCK));
        let frames = Vec::from_iter(numbers.map(|length| {
            end += u64::from(length);
            end - u64::from(length)..end
        }));
        let fits = frames.len() as u64 == self.frames()
            && end == self.object.size
            && frames.iter().all(|frame| (1..=longest as u64).contains(&(frame.end - frame.start)));
        sound(fits, "its table does not add up").map(|()| Table(frames))
    }

    /// The frame's own checksum shows any damage.
    pub(crate) fn open_frame(&self, frame: u64, bytes: &[u8]) -> Result<Vec<u8>> {
        let slots = self.slots_of(frame);
        let length = bytes_in(slots.end - slots.start) as usize;
        let blocks = zstd::bulk::decompress(bytes, length).ok().filter(|blocks| blocks.len() == length);
        blocks.ok_or_else(|| damaged(format!("its frame {frame} does not decompress")))
    }
}

fn column<T>(start: u64, slots: Range<u64>) -> Range<u64> {
    let offset = |slot| start + slot * size_of::<T>() as u64;
    offset(slots.start)..offset(slots.end)
}

pub(crate) struct Frame {
    hints: Vec<Prefix>,
    digests: Vec<Digest>,
    bytes: Vec<u8>,
}

impl Frame {
    /// A frame is fetched whole for any one of its blocks, and a shorter one compresses worse.
    pub(crate) const BLOCKS: usize = 64;

    pub(crate) fn new(blocks: &[u8], hints: &[Prefix], level: Level) -> Result<Self> {
        let bytes = compress(blocks, level.0)?;
        Ok(Self { hints: hints.into(), digests: blocks.chunks(BLOCK).map(digest).collect(), bytes })
    }
}

#[derive(Default)]
pub(crate) struct PackWriter {
    frames: Vec<Frame>,
    bytes: usize,
}

impl PackWriter {
    /// Gives the pack if this frame has filled it. Only the last frame of all may be short.
    pub(crate) fn add(&mut self, frame: Frame) -> Option<(Pack, Vec<u8>)> {
        self.bytes += frame.bytes.len();
        self.frames.push(frame);
        let is_full = self.bytes >= FULL_BYTES || (self.frames.len() * Frame::BLOCKS) as u64 >= MOST_BLOCKS;
        if is_full { std::mem::take(self).finish() } else { None }
    }

    /// None if it is empty.
    pub(crate) fn finish(self) -> Option<(Pack, Vec<u8>)> {
        let blocks = self.frames.iter().map(|frame| frame.hints.len()).sum::<usize>();
        let mut bytes = Vec::with_capacity(self.bytes + 32 * blocks);
        bytes.extend(MAGIC.into_iter().chain(VERSION.to_le_bytes()));
        bytes.extend(self.frames.iter().flat_map(|frame| (frame.bytes.len() as u32).to_le_bytes()));
        self.frames.iter().for_each(|frame| bytes.extend(frame.hints.as_flattened()));
        self.frames.iter().for_each(|frame| bytes.extend(frame.digests.as_flattened()));
        self.frames.into_iter().for_each(|frame| bytes.extend(frame.bytes));
        let pack =
            Pack { object: Object::of(&bytes), blocks: blocks as u64, frame_blocks: Frame::BLOCKS as u64 };
        (blocks > 0).then_some((pack, bytes))
    }
}
