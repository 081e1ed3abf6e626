//! A family of made-up images. A block is only a number: equal numbers stand for equal blocks.

use std::ops::{Range, RangeInclusive};

use rand::{RngExt, SeedableRng, rngs::StdRng};

/// About 1 MB.
const RUN_BLOCKS: RangeInclusive<u64> = 122..=366;

/// How an image differs from an earlier one: from each position on, these new blocks.
struct Change {
    parent: usize,
    runs: Vec<(u64, Range<u64>)>,
}

pub(super) struct Lineage {
    blocks: u64,
    /// For each image after the first.
    changes: Vec<Change>,
    next_block: u64,
    random: StdRng,
}

impl Lineage {
    /// Starts with image 0, whose blocks all differ.
    pub(super) fn new(blocks: u64) -> Self {
        Self { blocks, changes: Vec::new(), next_block: blocks, random: StdRng::seed_from_u64(1) }
    }

    pub(super) fn distinct_blocks(&self) -> u64 {
        self.next_block
    }

    /// Adds an image that is `parent` with a share of it replaced, and says how many blocks that is.
    pub(super) fn derive(&mut self, parent: usize, share: f64) -> u64 {
        let mean_run = (RUN_BLOCKS.start() + RUN_BLOCKS.end()) / 2;
        let count = (self.blocks as f64 * share / mean_run as f64).round().max(1.0) as u64;
        // One run in each stretch, so that none overlap.
        let (stretch, before) = (self.blocks / count, self.next_block);
        let runs = (0..count).map(|index| {
            let length = self.random.random_range(RUN_BLOCKS).min(stretch);
            let position = index * stretch + self.random.random_range(0..=stretch - length);
            self.next_block += length;
            (position, self.next_block - length..self.next_block)
        });
        let runs = runs.collect();
        self.changes.push(Change { parent, runs });
        self.next_block - before
    }

    pub(super) fn derive_from_any(&mut self, share: f64) {
        let parent = self.random.random_range(0..=self.changes.len());
        self.derive(parent, share);
    }

    pub(super) fn content(&self, image: usize) -> Vec<u64> {
        let change = |image: usize| image.checked_sub(1).map(|index| &self.changes[index]);
        let history: Vec<_> = std::iter::successors(change(image), |later| change(later.parent)).collect();
        let mut content = Vec::from_iter(0..self.blocks);
        for (position, blocks) in history.iter().rev().flat_map(|change| &change.runs) {
            content[*position as usize..].iter_mut().zip(blocks.clone()).for_each(|(old, new)| *old = new);
        }
        content
    }
}
