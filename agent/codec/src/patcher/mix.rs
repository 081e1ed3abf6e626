//! The order of jobs that are made with no study.
//!
//! Blocks that are packed already keep the link busy and the cores idle, and all others do the reverse. Taken as they
//! lie, each would wait for the other in turn. So the two kinds are spread evenly among each other.

use blockferry_model::block::{Blocks, Extent, Position, count};
use rangemap::RangeSet;
use rayon::prelude::*;

use super::{Job, Patcher};
use crate::Sequence;

/// So many blocks are sorted at a time, in lots of so many.
const SORTED_BLOCKS: u64 = 1 << 17;
const LOT_BLOCKS: u64 = 128;
/// In bits for each byte. Programs have about 6, lz4 has about 7, and deflate nearly 8.
const DENSE_ENTROPY: f64 = 6.7;
/// So many dense blocks take a fast link a moment.
const DENSE_JOB_BLOCKS: u64 = 512;

#[derive(Default)]
pub struct Mix {
    /// What is left of the blocks that have been sorted.
    dense: RangeSet<Position>,
    light: RangeSet<Position>,
    /// How many of each there were.
    sorted: (u64, u64),
}

impl Mix {
    /// Whether [`Self::sort`] is due.
    pub fn is_empty(&self) -> bool {
        self.dense.is_empty() && self.light.is_empty()
    }

    /// Sorts the first of the `wanted` blocks, by one block of each lot.
    pub fn sort(patcher: &Patcher, wanted: &RangeSet<Position>) -> Self {
        let mut rest = wanted.clone();
        let lots = std::iter::from_fn(|| Job::take_first(&mut rest, LOT_BLOCKS));
        let lots = Vec::from_iter(lots.take((SORTED_BLOCKS / LOT_BLOCKS) as usize));
        let kinds: Vec<_> = lots.par_iter().map(|lot| is_dense(patcher.own(), &lot.places)).collect();
        let mut mix = Self::default();
        for (lot, is_dense) in lots.into_iter().zip(kinds) {
            let kind = if is_dense { &mut mix.dense } else { &mut mix.light };
            kind.extend(lot.places.into_iter().map(Extent::range));
        }
        Self { sorted: (count(&mix.dense), count(&mix.light)), ..mix }
    }

    /// Takes at `most` so many blocks, of the kind that has fallen behind, out of those `wanted`.
    pub fn take(&mut self, wanted: &mut RangeSet<Position>, most: u64) -> Option<Job> {
        let (dense, light) = (count(&self.dense), count(&self.light));
        let job = if dense > 0 && dense * self.sorted.1 >= light * self.sorted.0 {
            Job::take_first(&mut self.dense, if light > 0 { most.min(DENSE_JOB_BLOCKS) } else { most })
        } else {
            Job::take_first(&mut self.light, most)
        };
        job.inspect(|job| job.places.iter().for_each(|place| wanted.remove(place.range())))
    }
}

fn is_dense(image: &Sequence, lot: &[Extent]) -> bool {
    let longest = lot.iter().max_by_key(|place| place.blocks);
    let block = longest.and_then(|place| image.read_new((place.start + place.blocks / 2).extent(1)).ok());
    block.is_some_and(|block| {
        let mut counts = [0_u32; 256];
        block.iter().for_each(|&byte| counts[usize::from(byte)] += 1);
        let shares =
            counts.into_iter().filter(|&count| count > 0).map(|count| f64::from(count) / block.len() as f64);
        shares.map(|share| -share * share.log2()).sum::<f64>() > DENSE_ENTROPY
    })
}

#[cfg(test)]
mod tests {
    use blockferry_model::{block::BLOCK, runs::Runs};

    use super::*;
    use crate::{Offered, tests::noise};

    #[test]
    fn packed_blocks_are_spread_among_the_others_and_each_block_is_taken_once() {
        let light = noise(1, 4096).into_iter().map(|byte| byte % 32);
        let image = Vec::from_iter(light.chain(noise(2, 2048)));
        let mut wanted = RangeSet::from_iter([Position(0)..Position((image.len() / BLOCK) as u64)]);
        let patcher = Patcher::new(vec![image.into()], Runs::default(), Offered::default(), 0);
        let mut mix = Mix::sort(&patcher, &wanted);
        let jobs = Vec::from_iter(std::iter::from_fn(|| mix.take(&mut wanted, 1024)));
        let starts = jobs.iter().flat_map(|job| &job.places).map(|place| place.start.0);
        assert_eq!(Vec::from_iter(starts), [4096, 0, 4608, 1024, 5120, 2048, 5632, 3072]);
        assert!(wanted.is_empty() && mix.is_empty());
    }
}
