//! Finds, among the references, the blocks that resemble a frame's.

use std::ops::Range;

use blockferry_common::block::{BLOCK, Extent, Position};
use rangemap::RangeSet;
use rayon::prelude::*;
use rustc_hash::FxHashMap;

use super::Gathered;

const SAMPLES: usize = 4;
/// So many references are sketched in full however small the change, since that takes no time.
const LEAST_LIKELY: u64 = 16_384;
/// Of the likely references, and of the rest. It bounds the memory.
const MAX_SKETCHED: [u64; 2] = [300_000, 100_000];
/// How many blocks on each side of a match go into the prefix with it.
const REACH: u64 = 2;
const MAX_REACH: u64 = 16;
const BLOCKS_PER_READ: u64 = 64;

/// A random number for each byte, from SplitMix64. Only the source sketches, so this is no format.
static GEAR: [u64; 256] = {
    let (mut table, mut index) = ([0; 256], 0);
    while index < 256 {
        let mut mixed = (index as u64 + 1).wrapping_mul(0x9e37_79b9_7f4a_7c15);
        mixed = (mixed ^ (mixed >> 30)).wrapping_mul(0xbf58_476d_1ce4_e5b9);
        mixed = (mixed ^ (mixed >> 27)).wrapping_mul(0x94d0_49bb_1331_11eb);
        table[index] = mixed ^ (mixed >> 31);
        index += 1;
    }
    table
};

/// For each quarter of a block, the smallest hash of its 32-byte windows. Blocks that share content tend to
/// share these, wherever in the block that content lies.
fn sketch(block: &[u8]) -> [u32; SAMPLES] {
    const PART: usize = BLOCK / SAMPLES;
    let parts: &[[u8; PART]; SAMPLES] = block.as_chunks().0.try_into().expect("a block is whole");
    let (mut hashes, mut smallest) = ([0_u64; SAMPLES], [u64::MAX; SAMPLES]);
    // The parts go side by side, since each step of one waits for the step before.
    for offset in 0..PART {
        for (part, (hash, smallest)) in parts.iter().zip(hashes.iter_mut().zip(&mut smallest)) {
            *hash = (*hash << 2).wrapping_add(GEAR[part[offset] as usize]);
            if offset >= 31 {
                *smallest = (*smallest).min(*hash);
            }
        }
    }
    smallest.map(|hash| (hash.wrapping_mul(GEAR[0] | 1) >> 32) as u32)
}

/// Which references are sketched. The first are the likeliest. Of the rest only every so-manyth is, and its
/// neighbours stand in for the others, so that the work follows the change rather than the image.
#[derive(Default)]
struct Thinning {
    likely_end: Position,
    end: Position,
    /// For the likely references, and for the rest.
    strides: [u64; 2],
}

impl Thinning {
    fn new(references: u64, wanted: u64) -> Self {
        let all = references.min(u32::MAX.into());
        let likely = all.min(LEAST_LIKELY.max(2 * wanted));
        let strides = [
            likely.div_ceil(MAX_SKETCHED[0]).max(1),
            (all - likely).div_ceil(MAX_SKETCHED[1]).max(2 * REACH),
        ];
        Self { likely_end: Position(likely), end: Position(all), strides }
    }

    fn reads(&self) -> Vec<Extent> {
        let parts = [Position(0)..self.likely_end, self.likely_end..self.end].map(Extent::from);
        let reads = parts.into_iter().zip(self.strides).flat_map(|(part, stride)| {
            let step = if stride == 1 { BLOCKS_PER_READ } else { stride };
            part.split(step).map(move |read| if stride == 1 { read } else { read.start.extent(1) })
        });
        reads.collect()
    }

    /// A sketched block and the neighbours that go with it.
    fn around(&self, block: Position) -> Range<Position> {
        let stride = self.strides[usize::from(block >= self.likely_end)];
        let reach = (stride / 2).clamp(REACH, MAX_REACH);
        Position(block.0.saturating_sub(reach))..(block + reach + 1).min(self.end)
    }
}

#[derive(Default)]
pub(crate) struct Sketches {
    /// For each sample, the first sketched block that has it.
    blocks: FxHashMap<u32, u32>,
    thinning: Thinning,
}

impl Sketches {
    /// For sending `wanted` blocks. A reference that cannot be read is left out: it only costs some compression.
    pub(crate) fn of(references: &Gathered, wanted: u64) -> Self {
        let thinning = Thinning::new(references.extent().blocks, wanted);
        let sketched: Vec<(u32, [u32; SAMPLES])> = thinning
            .reads()
            .into_par_iter()
            .flat_map_iter(|read| {
                let bytes = references.read(read).unwrap_or_default();
                (read.start.0 as u32..).zip(bytes.chunks(BLOCK).map(sketch)).collect::<Vec<_>>()
            })
            .collect();
        let mut blocks = FxHashMap::with_capacity_and_hasher(sketched.len() * SAMPLES, Default::default());
        // Backwards, so that the first references win.
        blocks.extend(
            sketched.into_iter().rev().flat_map(|(block, samples)| samples.map(|sample| (sample, block))),
        );
        Self { blocks, thinning }
    }

    /// At most about `most` references that resemble `blocks`: the matches and their neighbours.
    pub(super) fn similar<'a>(&self, blocks: impl Iterator<Item = &'a [u8]>, most: u64) -> Vec<Extent> {
        if self.blocks.is_empty() {
            return Vec::new();
        }
        let mut votes = FxHashMap::<u32, u32>::default();
        for matched in blocks.flat_map(sketch).filter_map(|sample| self.blocks.get(&sample)) {
            *votes.entry(*matched).or_default() += 1;
        }
        let mut ranked: Vec<_> = votes.into_iter().collect();
        ranked.sort_unstable_by_key(|&(block, votes)| (std::cmp::Reverse(votes), block));
        let (mut chosen, mut total) = (RangeSet::new(), 0);
        for (block, _) in ranked {
            let around = self.thinning.around(Position(block.into()));
            total += chosen.gaps(&around).map(|gap| gap.end - gap.start).sum::<u64>();
            if total > most {
                break;
            }
            chosen.insert(around);
        }
        chosen.into_iter().map(Extent::from).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_reference_is_within_reach_of_a_sketched_one_and_the_sketches_are_bounded() {
        for (references, wanted) in [(0, 9), (5, 1), (90_000, 3), (200_000, 20_000), (3_000_000, 500_000)] {
            let thinning = Thinning::new(references, wanted);
            let sketched: Vec<_> =
                thinning.reads().iter().flat_map(|read| read.split(1)).map(|block| block.start).collect();
            assert!(sketched.len() as u64 <= MAX_SKETCHED.iter().sum());
            let reached: RangeSet<_> = sketched.into_iter().map(|block| thinning.around(block)).collect();
            let reached: u64 = reached.iter().map(|range| range.end - range.start).sum();
            // Only the last stride can fall short of the end.
            assert!(references - reached < MAX_REACH, "{reached} of {references}");
        }
    }
}
