//! Finds, among the references, the blocks that resemble a frame's.

use blockferry_common::block::{BLOCK, Extent, Position};
use rangemap::RangeSet;
use rayon::prelude::*;
use rustc_hash::FxHashMap;

use super::Gathered;

const SAMPLES: usize = 4;
/// With more references than this, only every so-manyth is sketched, and neighbours stand in for the rest.
const MAX_SKETCHED: u64 = 400_000;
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

/// The smallest hashes of all of a block's 32-byte windows. Blocks that share content tend to share these,
/// wherever in the block that content lies.
fn sketch(block: &[u8]) -> [u32; SAMPLES] {
    let roll = |hash: u64, byte: &u8| (hash << 2).wrapping_add(GEAR[*byte as usize]);
    let (first_window, rest) = block.split_at(32);
    let (mut hash, mut smallest) = (first_window.iter().fold(0, roll), [u64::MAX; SAMPLES]);
    let mut bound = u64::MAX;
    for group in rest.as_chunks::<8>().0 {
        for byte in group {
            hash = roll(hash, byte);
            if hash < bound {
                bound = admit(&mut smallest, hash);
            }
        }
    }
    smallest.map(|hash| (hash.wrapping_mul(GEAR[0] | 1) >> 32) as u32)
}

/// Keeps `smallest` the sorted, distinct smallest, and returns the largest of them.
#[cold]
fn admit(smallest: &mut [u64; SAMPLES], mut hash: u64) -> u64 {
    if !smallest.contains(&hash) {
        for kept in smallest.iter_mut() {
            (*kept, hash) = (hash.min(*kept), hash.max(*kept));
        }
    }
    smallest[SAMPLES - 1]
}

#[derive(Default)]
pub(crate) struct Sketches {
    /// For each sample, the first sketched block that has it, counted in strides.
    blocks: FxHashMap<u32, u32>,
    stride: u64,
    end: Position,
}

impl Sketches {
    /// A reference that cannot be read is left out: it only costs some compression.
    pub(crate) fn of(references: &Gathered) -> Self {
        let whole = references.extent();
        let stride = whole.blocks.div_ceil(MAX_SKETCHED).max(1);
        let reads: Vec<Extent> = match stride {
            1 => whole.split(BLOCKS_PER_READ).collect(),
            _ => whole.split(stride).map(|part| part.start.extent(1)).collect(),
        };
        let sketched: Vec<(u32, [u32; SAMPLES])> = reads
            .into_par_iter()
            .flat_map_iter(|read| {
                let bytes = references.read(read).unwrap_or_default();
                ((read.start.0 / stride) as u32..).zip(bytes.chunks(BLOCK).map(sketch)).collect::<Vec<_>>()
            })
            .collect();
        let mut blocks = FxHashMap::with_capacity_and_hasher(sketched.len() * SAMPLES, Default::default());
        // Backwards, so that the first references, which are the likeliest, win.
        blocks.extend(
            sketched.into_iter().rev().flat_map(|(block, samples)| samples.map(|sample| (sample, block))),
        );
        Self { blocks, stride, end: whole.end() }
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
        let (mut chosen, mut total, reach) = (RangeSet::new(), 0, self.stride.min(16));
        for (block, _) in ranked {
            let block = u64::from(block) * self.stride;
            let around = Position(block.saturating_sub(reach))..Position(block + reach + 1).min(self.end);
            total += chosen.gaps(&around).map(|gap| gap.end - gap.start).sum::<u64>();
            if total > most {
                break;
            }
            chosen.insert(around);
        }
        chosen.into_iter().map(Extent::from).collect()
    }
}
