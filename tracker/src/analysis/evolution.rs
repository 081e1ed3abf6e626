//! Counts how many of one release's blocks another has, repeats too.

use std::ops::Range;

use blockferry_planner::matrix::{Layout, ids_of};

/// An image's blocks, whatever their places.
#[derive(Default)]
pub(crate) struct Content {
    /// Each run's ids, and how often it has each. They are in order of their first ids, and may overlap.
    runs: Vec<(Range<u64>, u64)>,
    /// The distinct ids, in order.
    ids: Vec<Range<u64>>,
}

impl Content {
    pub(crate) fn of(layout: &Layout) -> Self {
        let mut runs: Vec<_> = layout.iter().map(|run| (ids_of(run), run.blocks / run.distinct())).collect();
        runs.sort_unstable_by_key(|(ids, _)| ids.start);
        let mut ids: Vec<Range<u64>> = Vec::new();
        for (next, _) in &runs {
            match ids.last_mut() {
                Some(last) if next.start <= last.end => last.end = last.end.max(next.end),
                _ => ids.push(next.clone()),
            }
        }
        Self { runs, ids }
    }

    /// How many of its blocks occur in `other`.
    pub(crate) fn found_in(&self, other: &Self) -> u64 {
        let (mut theirs, mut found) = (&other.ids[..], 0);
        for (ours, times) in &self.runs {
            theirs = &theirs[theirs.iter().take_while(|ids| ids.end <= ours.start).count()..];
            let overlapping = theirs.iter().take_while(|ids| ids.start < ours.end);
            found +=
                times * overlapping.map(|ids| ids.end.min(ours.end) - ids.start.max(ours.start)).sum::<u64>();
        }
        found
    }
}

#[cfg(test)]
mod tests {
    use blockferry_planner::matrix::BlockId;
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

    use super::*;

    fn blocks() -> impl Strategy<Value = Vec<u64>> {
        let run = |(first, blocks, step): (u64, u64, u64)| (0..blocks).map(move |block| first + block * step);
        vec((0..60_u64, 1..12_u64, 0..2_u64), 0..10)
            .prop_map(move |runs| runs.into_iter().flat_map(run).collect())
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn every_block_counts_as_often_as_it_occurs(ours in blocks(), theirs in blocks()) {
            let content = |blocks: &[u64]| {
                let mut layout = Layout::default();
                blocks.iter().for_each(|&id| _ = layout.append(BlockId(id), 1));
                Content::of(&layout)
            };
            let expected = ours.iter().filter(|id| theirs.contains(id)).count();
            prop_assert_eq!(content(&ours).found_in(&content(&theirs)), expected as u64);
        }
    }
}
