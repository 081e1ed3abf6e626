//! Finds, among the references, the blocks that resemble a frame's.

use std::ops::Range;

use blockferry_model::block::{BLOCK, Blocks, Extent, Position};
use fearless_simd::{Level, dispatch, prelude::*, u8x32, u32x8};
use rangemap::RangeSet;
use rayon::prelude::*;
use rustc_hash::FxHashMap;
use xxhash_rust::xxh3::xxh3_64;

use super::Sequence;

const SAMPLES: usize = 4;
/// The bytes that a sample is chosen from, those that it covers, and those of a vector register.
const PART: usize = BLOCK / SAMPLES;
const WINDOW: usize = 16;
const STEP: usize = 32;
/// What a sample covers where the window alone occurs in many blocks, as in text with few words.
const WIDE_WINDOW: usize = 64;
/// So many references are sketched in full however small the change, since that takes no time.
const LEAST_LIKELY: u64 = 16_384;
/// Of the likely references, and of the rest. It bounds the memory.
const MAX_SKETCHED: [u64; 2] = [300_000, 100_000];
/// How many blocks on each side of a match go into the prefix with it.
const REACH: u64 = 2;
const MAX_REACH: u64 = 16;
/// Of the unlikely references, at most one in so many is sketched.
const LEAST_STRIDE: u64 = 8;
const BLOCKS_PER_READ: u64 = 64;
const READS_AT_ONCE: usize = 1024;

/// For each quarter of a block, hashes of the window that ranks first in it, alone and widened. Blocks that share content tend to
/// share these, wherever in the block that content lies. Only the source sketches, so this is no format.
pub(crate) struct Sketch([[u32; 2]; SAMPLES]);

impl Sketch {
    /// A short block is taken to end in zeros.
    pub(crate) fn of(block: &[u8]) -> Self {
        match block.len() {
            BLOCK => Self(sketch(block)),
            short => Self(sketch(&[block, &[0; BLOCK][short..]].concat())),
        }
    }
}

fn sketch(block: &[u8]) -> [[u32; 2]; SAMPLES] {
    std::array::from_fn(|quarter| {
        // A window may reach into the next quarter.
        let part = &block[quarter * PART..BLOCK.min((quarter + 1) * PART + STEP)];
        let first = dispatch!(Level::new(), simd => first_window(simd, part));
        let from = &block[quarter * PART + first..];
        [WINDOW, WIDE_WINDOW].map(|width| xxh3_64(&from[..width.min(from.len())]) as u32)
    })
}

/// Where the window with the smallest rank begins. A rank mixes a window's first and last four bytes.
#[inline(always)]
fn first_window<S: Simd>(simd: S, part: &[u8]) -> usize {
    // A rank's low bits give way to its place, so that the minimum says where it is.
    const PLACE: u32 = PART as u32 - 1;
    let (mut least, lanes) = (u32x8::splat(simd, u32::MAX), u32x8::from_fn(simd, |lane| 4 * lane as u32));
    for (step, bytes) in part.windows(2 * STEP).step_by(STEP).enumerate() {
        for shift in 0..4 {
            let head: u32x8<S> = u8x32::from_slice(simd, &bytes[shift..][..STEP]).bitcast();
            let tail: u32x8<S> = u8x32::from_slice(simd, &bytes[shift + WINDOW - 4..][..STEP]).bitcast();
            // The sum keeps zeros from ranking first.
            let rank = (((head + 0x7f4a_7c15) * 0x9e37_79b1) ^ tail) * 0x85eb_ca6b;
            least = least.min((rank & !PLACE) | (lanes + (step * STEP + shift) as u32));
        }
    }
    (least.reduce_min() & PLACE) as usize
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
            (all - likely).div_ceil(MAX_SKETCHED[1]).max(LEAST_STRIDE),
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

    fn reach(&self, block: Position) -> u64 {
        (self.strides[usize::from(block >= self.likely_end)] / 2).clamp(REACH, MAX_REACH)
    }

    /// A sketched block and the neighbours that go with it.
    fn around(&self, block: Position) -> Range<Position> {
        let reach = self.reach(block);
        Position(block.0.saturating_sub(reach))..(block + reach + 1).min(self.end)
    }
}

#[derive(Default)]
pub struct Sketches {
    /// For each sample, the first sketched block that has it. The others are known by their wide ones.
    blocks: FxHashMap<u32, u32>,
    thinning: Thinning,
}

#[derive(Default)]
pub(super) struct Votes(FxHashMap<Position, u32>);

impl Sketches {
    /// For sending `wanted` blocks. A reference that cannot be read is left out: it only costs some compression.
    pub fn of(references: &Sequence, wanted: u64) -> Self {
        let thinning = Thinning::new(references.extent().blocks, wanted);
        let reads = thinning.reads();
        let sketched: u64 = reads.iter().map(|read| read.blocks).sum();
        let mut blocks = FxHashMap::with_capacity_and_hasher(sketched as usize * SAMPLES, Default::default());
        for reads in reads.chunks(READS_AT_ONCE) {
            reads.par_iter().for_each(|&read| references.prefetch(read));
            let sketched = reads.par_iter().map(|&read| {
                let bytes = references.read_new(read).unwrap_or_default();
                (read.start.0 as u32..).zip(bytes.chunks(BLOCK).map(sketch)).collect::<Vec<_>>()
            });
            for (block, samples) in sketched.collect::<Vec<_>>().into_iter().flatten() {
                for [narrow, wide] in samples {
                    if *blocks.entry(narrow).or_insert(block) != block {
                        blocks.entry(wide).or_insert(block);
                    }
                }
            }
        }
        Self { blocks, thinning }
    }

    /// The sketched references that share a sample with a block, once for each.
    pub(crate) fn sharing(&self, sketch: &Sketch) -> impl Iterator<Item = Position> {
        let find = |[narrow, wide]: &[u32; 2]| {
            let first = self.blocks.get(narrow)?;
            Some([Some(first), self.blocks.get(wide)].into_iter().flatten())
        };
        sketch.0.iter().filter_map(find).flatten().map(|&block| Position(block.into()))
    }

    /// How many blocks on each side go with a sketched one.
    pub(crate) fn reach(&self, block: Position) -> u64 {
        self.thinning.reach(block)
    }

    /// Gives a vote to each reference that shares a sample with `block`.
    pub(super) fn vote(&self, block: &[u8], votes: &mut Votes) {
        if !self.blocks.is_empty() {
            self.sharing(&Sketch::of(block)).for_each(|matched| *votes.0.entry(matched).or_default() += 1);
        }
    }

    /// The references with the most votes, and their neighbours: at most `most` blocks.
    pub(super) fn elect(&self, votes: &Votes, most: u64) -> Vec<Extent> {
        let mut ranked: Vec<_> = votes.0.iter().collect();
        ranked.sort_unstable_by_key(|&(block, votes)| (std::cmp::Reverse(votes), block));
        let (mut chosen, mut total) = (RangeSet::new(), 0);
        for (&block, _) in ranked {
            let around = self.thinning.around(block);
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
    use rand::prelude::*;

    use super::*;

    #[test]
    fn a_block_shares_samples_with_itself_moved_by_any_few_bytes_and_none_with_others() {
        let mut bytes = vec![0; 200 * BLOCK];
        StdRng::seed_from_u64(1).fill(&mut bytes[..]);
        let shared = |one: usize, other: usize| {
            let [one, other] = [one, other].map(|start| sketch(&bytes[start..start + BLOCK]));
            one.iter().filter(|sample| other.iter().any(|each| each[0] == sample[0])).count()
        };
        for shift in 1..100 {
            let start = 2 * shift * BLOCK;
            assert!(shared(start, start + shift) > 0, "moved by {shift}");
            assert_eq!(shared(start, start + BLOCK), 0);
        }
    }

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
