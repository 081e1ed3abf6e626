//! Content-defined pieces, for a source that lacks the blocks that the new image dropped.
//!
//! The source sends a thin sample of its pieces. The destination offers hashes only for the regions that the
//! sample hits, so an offer is small, or empty, wherever it would cost more than it saves.

use std::ops::Range;

use blockferry_model::{
    block::{BLOCK, Blocks, Buffer, Extent, bytes_in},
    failure::{Malformed, Result, ensure},
};
use fastcdc::v2020::FastCDC;
use rayon::prelude::*;
use rustc_hash::{FxHashMap, FxHashSet};
use xxhash_rust::xxh3::xxh3_64;

use super::Sequence;

/// What the cutter aims for. Its pieces average about 1.2 times as much.
const PIECE_BYTES: u32 = 512;
const MAX_PIECE_BYTES: u32 = 1 << 16;
/// Past this, pieces get larger, which bounds the memory at both ends.
const MAX_PIECES: usize = 1_500_000;
const REGION_BLOCKS: u64 = 128;
const BLOCKS_PER_SAMPLE: u64 = 8;
const MAX_SAMPLES: u64 = 500_000;
const SAMPLE_HASH_BYTES: usize = 6;
/// A hash of so few bytes tells a piece only together with its neighbour's, so no match is of one piece.
const PAIRED_HASH_BYTES: usize = 3;
const HASHES_PER_MESSAGE: usize = 100_000;

fn cut(bytes: &[u8], piece_bytes: u32) -> impl Iterator<Item = Range<usize>> {
    let aim = piece_bytes as usize;
    FastCDC::new(bytes, aim / 4, aim, aim * 8).map(|piece| piece.offset..piece.offset + piece.length)
}

fn short_hash(piece: &[u8], bytes: usize) -> u64 {
    xxh3_64(piece) & (u64::MAX >> (64 - 8 * bytes))
}

fn pack(hashes: &[u64], bytes: usize) -> Vec<u8> {
    hashes.iter().flat_map(|hash| hash.to_le_bytes().into_iter().take(bytes)).collect()
}

fn unpack(packed: &[u8], bytes: usize) -> impl Iterator<Item = u64> {
    packed.chunks_exact(bytes).map(|hash| hash.iter().rev().fold(0, |sum, &byte| sum << 8 | u64::from(byte)))
}

/// One piece from every few of the wanted blocks.
pub fn sample(wanted: &Sequence) -> Result<Vec<u8>> {
    let whole = wanted.extent();
    let stride = whole.blocks.div_ceil(MAX_SAMPLES).max(BLOCKS_PER_SAMPLE.min(whole.blocks / 64)).max(1);
    let blocks: Vec<_> = whole.split(stride).map(|part| part.start.extent(1)).collect();
    let hashes = blocks.into_par_iter().map(|block| {
        let bytes = wanted.read_new(block)?;
        // The first cuts depend on where the block starts, and the last on where it ends.
        let inner = cut(&bytes, PIECE_BYTES).skip(1).filter(|piece| piece.end < BLOCK).last();
        Ok(inner.map(|piece| short_hash(&bytes[piece], SAMPLE_HASH_BYTES)))
    });
    let hashes: Vec<_> = hashes.collect::<Result<Vec<_>>>()?.into_iter().flatten().collect();
    Ok(pack(&hashes, SAMPLE_HASH_BYTES))
}

/// An offer travels in parts of bounded size.
#[derive(Clone, Debug)]
pub struct OfferPart {
    /// The length that the cutter aimed for.
    pub piece_bytes: u32,
    pub hash_bytes: u32,
    /// Those of consecutive pieces, end to end.
    pub hashes: Vec<u8>,
    pub last: bool,
}

/// The destination's side of an offer.
#[derive(Default)]
pub struct Offer {
    dropped: Sequence,
    /// Where each piece starts within the dropped blocks, and its length.
    starts: Vec<u64>,
    lengths: Vec<u32>,
}

impl Offer {
    /// Answers a sample of `wanted` blocks. A region that cannot be read is left out. A source that makes parcels
    /// `takes_pairs`.
    pub fn answer(
        dropped: Sequence,
        sample: &[u8],
        wanted: u64,
        takes_pairs: bool,
    ) -> (Self, Vec<OfferPart>) {
        let sampled: FxHashSet<u64> = unpack(sample, SAMPLE_HASH_BYTES).collect();
        let (regions, hit_rate) = promising(&dropped, &sampled);
        let offered_bytes = bytes_in(regions.iter().map(|region| region.blocks).sum());
        // Where nearly all matches, what is left to send is the hashes, and fewer and shorter ones do as well.
        let nearly_all_match = hit_rate > 0.9;
        let aim = if nearly_all_match { 4 * PIECE_BYTES } else { PIECE_BYTES };
        let piece_bytes = offered_bytes
            .div_ceil(MAX_PIECES as u64)
            .next_power_of_two()
            .clamp(aim.into(), MAX_PIECE_BYTES.into()) as u32;
        // A false match costs a frame again. Another byte on every hash is worth it from here.
        let hash_bytes = match bytes_in(wanted) / u64::from(piece_bytes) {
            1_048_576.. => 6,
            _ if nearly_all_match && takes_pairs => PAIRED_HASH_BYTES,
            _ => 5,
        };

        let (mut offer, mut hashes) = (Self { dropped, ..Self::default() }, Vec::new());
        for batch in regions.chunks(256) {
            let pieces = batch.par_iter().flat_map_iter(|&region| {
                let bytes = offer.dropped.read_new(region).unwrap_or_default();
                let describe = |piece: Range<usize>| {
                    (
                        region.start.offset() + piece.start as u64,
                        piece.len() as u32,
                        short_hash(&bytes[piece], hash_bytes),
                    )
                };
                cut(&bytes, piece_bytes).map(describe).collect::<Vec<_>>()
            });
            for (start, length, hash) in
                pieces.collect::<Vec<_>>().into_iter().take(MAX_PIECES - hashes.len())
            {
                offer.starts.push(start);
                offer.lengths.push(length);
                hashes.push(hash);
            }
        }
        let message = |hashes, last| OfferPart {
            piece_bytes,
            hash_bytes: hash_bytes as u32,
            hashes: pack(hashes, hash_bytes),
            last,
        };
        (
            offer,
            hashes
                .chunks(HASHES_PER_MESSAGE)
                .map(|hashes| message(hashes, false))
                .chain([message(&[], true)])
                .collect(),
        )
    }

    /// Fills `buffer` with whole pieces, from the `first` on.
    pub(super) fn fill(&self, first: usize, buffer: &mut [u8]) -> Result<()> {
        let lengths = self.lengths.get(first..).unwrap_or_default().iter();
        let starts = lengths.scan(0, |sum, &length| Some(std::mem::replace(sum, *sum + length as usize)));
        let (count, mut pieces) =
            (starts.take_while(|&start| start < buffer.len()).count(), Buffer::with_room(buffer.len()));
        self.append(first..first + count, &mut pieces, buffer.len())?;
        ensure(pieces.len() == buffer.len(), "an excerpt has more pieces than were offered")?;
        buffer.copy_from_slice(&pieces);
        Ok(())
    }

    /// Appends consecutive pieces to `buffer`, which may grow to `most` bytes.
    pub(super) fn append(&self, pieces: Range<usize>, buffer: &mut Buffer, most: usize) -> Result<()> {
        ensure(pieces.end <= self.starts.len(), "a frame names a piece that was not offered")?;
        let length: u64 = self.lengths[pieces.clone()].iter().copied().map(u64::from).sum();
        ensure(buffer.len() as u64 + length <= most as u64, "a frame's pieces are longer than the frame")?;
        let mut pieces = pieces
            .map(|piece| self.starts[piece]..self.starts[piece] + u64::from(self.lengths[piece]))
            .peekable();
        while let Some(mut stretch) = pieces.next() {
            while let Some(next) = pieces.next_if(|next| next.start == stretch.end) {
                stretch.end = next.end;
            }
            self.dropped.append_bytes(stretch, buffer)?;
        }
        Ok(())
    }
}

/// The regions in or next to which a sampled piece lies, and the share of the sample that was found.
fn promising(dropped: &Sequence, sampled: &FxHashSet<u64>) -> (Vec<Extent>, f64) {
    let regions: Vec<_> = dropped.extent().split(REGION_BLOCKS).collect();
    let hits: Vec<Vec<u64>> = regions
        .par_iter()
        .map(|&region| {
            let bytes = dropped.read_new(region).unwrap_or_default();
            let hashes = cut(&bytes, PIECE_BYTES).map(|piece| short_hash(&bytes[piece], SAMPLE_HASH_BYTES));
            hashes.filter(|hash| sampled.contains(hash)).collect()
        })
        .collect();
    // A piece that occurs everywhere, as padding does, speaks only for the first region that has it.
    let mut found = FxHashSet::default();
    let hit: Vec<bool> =
        hits.iter().map(|hits| hits.iter().filter(|&&hash| found.insert(hash)).count() > 0).collect();
    let near_hit = |index: usize| hit[index.saturating_sub(1)..hit.len().min(index + 2)].contains(&true);
    let mut chosen: Vec<Extent> = Vec::new();
    for (_, region) in regions.into_iter().enumerate().filter(|&(index, _)| near_hit(index)) {
        match chosen.last_mut() {
            Some(last) if last.end() == region.start && last.blocks < 8 * REGION_BLOCKS => {
                last.blocks += region.blocks
            }
            _ => chosen.push(region),
        }
    }
    (chosen, found.len() as f64 / sampled.len().max(1) as f64)
}

/// The source's side of an offer.
#[derive(Default)]
pub struct Offered {
    piece_bytes: u32,
    hash_bytes: usize,
    hashes: Vec<u64>,
    /// For each key, the first piece that has it.
    indexes: FxHashMap<u64, u32>,
}

/// Consecutive offered pieces, and the bytes of a frame that they equal.
pub(super) struct Match {
    pub(super) bytes: Range<usize>,
    pub(super) pieces: Range<usize>,
}

impl Offered {
    pub fn extend_from(&mut self, message: &OfferPart) -> Result<(), Malformed> {
        let (piece_bytes, hash_bytes) = (message.piece_bytes, message.hash_bytes as usize);
        let known_size = piece_bytes.is_power_of_two() && (256..=MAX_PIECE_BYTES).contains(&piece_bytes);
        ensure(
            known_size && (PAIRED_HASH_BYTES..=8).contains(&hash_bytes),
            "an offer's sizes are out of range",
        )?;
        ensure(self.hashes.len() + message.hashes.len() / hash_bytes <= MAX_PIECES, "an offer is too large")?;
        (self.piece_bytes, self.hash_bytes) = (piece_bytes, hash_bytes);
        for hash in unpack(&message.hashes, hash_bytes) {
            self.hashes.push(hash);
            let first = self.hashes.len().saturating_sub(self.pieces_in_key());
            if let Some(key) = self.key(&self.hashes[first..]) {
                self.indexes.entry(key).or_insert(first as u32);
            }
        }
        Ok(())
    }

    fn pieces_in_key(&self) -> usize {
        if self.hash_bytes == PAIRED_HASH_BYTES { 2 } else { 1 }
    }

    /// What the first of some consecutive pieces is found by.
    fn key(&self, hashes: &[u64]) -> Option<u64> {
        Some(
            hashes
                .get(..self.pieces_in_key())?
                .iter()
                .fold(0, |key, hash| key << (8 * PAIRED_HASH_BYTES) | hash),
        )
    }

    pub fn is_empty(&self) -> bool {
        self.hashes.is_empty()
    }

    /// Equal for equal offers.
    pub fn digest(&self) -> [u8; 32] {
        let mut hasher = blake3::Hasher::new();
        self.hashes.chunks(HASHES_PER_MESSAGE).for_each(|hashes| _ = hasher.update(&pack(hashes, 8)));
        hasher.finalize().into()
    }

    pub(super) fn matches(&self, bytes: &[u8]) -> Vec<Match> {
        let mut matches: Vec<Match> = Vec::new();
        if self.hashes.is_empty() {
            return matches;
        }
        let pieces = Vec::from_iter(cut(bytes, self.piece_bytes));
        let hashes =
            Vec::from_iter(pieces.iter().map(|piece| short_hash(&bytes[piece.clone()], self.hash_bytes)));
        for (number, piece) in pieces.into_iter().enumerate() {
            let hash = hashes[number];
            match (matches.last_mut(), self.key(&hashes[number..]).and_then(|key| self.indexes.get(&key))) {
                (Some(last), _)
                    if last.bytes.end == piece.start && self.hashes.get(last.pieces.end) == Some(&hash) =>
                {
                    (last.bytes.end, last.pieces.end) = (piece.end, last.pieces.end + 1);
                }
                (_, Some(&index)) => {
                    matches.push(Match { bytes: piece, pieces: index as usize..index as usize + 1 })
                }
                _ => {}
            }
        }
        matches
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::tests::noise;

    #[test]
    fn data_that_has_only_moved_is_found_by_shorter_hashes_if_the_source_takes_pairs() {
        let old = noise(1, 1000);
        let new = [&[7; 512], &old[..old.len() - 512]].concat();
        let sample = sample(&new.clone().into()).unwrap();
        let [single, paired] = [false, true].map(|takes_pairs| {
            let ((offer, parts), mut offered) =
                (Offer::answer(old.clone().into(), &sample, 1000, takes_pairs), Offered::default());
            parts.iter().for_each(|part| offered.extend_from(part).unwrap());
            let mut found = 0;
            for Match { bytes, pieces } in offered.matches(&new) {
                let mut filled = vec![0; bytes.len()];
                offer.fill(pieces.start, &mut filled).unwrap();
                assert!(filled == new[bytes]);
                found += filled.len();
            }
            assert!(found * 100 > new.len() * 99);
            parts.iter().map(|part| part.hashes.len()).sum::<usize>()
        });
        assert_eq!(5 * paired, 3 * single);
    }
}
