//! Chooses who supplies each of an image's clusters, and from which holder.

use std::collections::BTreeMap;

use rangemap::RangeSet;
use rustc_hash::FxHashMap;

use super::Situation;
use crate::matrix::{Cluster, ImageNumber, ImageSet};

/// A cluster that several sources hold is dealt out among them in slices of this many blocks.
const SLICE_BLOCKS: u64 = 2048;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Supplier {
    Destination,
    Source(usize),
}

#[derive(Default)]
pub(super) struct Choice {
    pub(super) blocks: BTreeMap<(Supplier, ImageNumber), RangeSet<u64>>,
    pub(super) unsupplied: u64,
    /// How many blocks each image shares with this one.
    shared: FxHashMap<u32, u64>,
}

impl Choice {
    pub(super) fn make(situation: &Situation) -> Self {
        let mut choice = Self::default();
        for cluster in situation.clusters {
            let blocks = cluster.blocks.len();
            cluster.images.iter().for_each(|image| *choice.shared.entry(image).or_default() += blocks);
        }
        let mut missing = Vec::new();
        for cluster in situation.clusters {
            let here = situation.here;
            match choice
                .nearest(situation, cluster, &here.sound)
                .or_else(|| choice.nearest(situation, cluster, &here.suspect))
            {
                Some(holder) => choice
                    .blocks
                    .entry((Supplier::Destination, holder))
                    .or_default()
                    .extend(cluster.blocks.ranges()),
                None => {
                    let holders =
                        situation.sources.iter().map(|held| choice.nearest(situation, cluster, held));
                    let candidates: Vec<_> =
                        holders.enumerate().filter_map(|(source, holder)| Some((source, holder?))).collect();
                    missing.push((cluster, candidates));
                }
            }
        }
        // Clusters with few sources go first, so that those with many can even out the load.
        missing.sort_by_key(|(_, candidates)| candidates.len());
        let mut loads = vec![0; situation.sources.len()];
        missing.into_iter().for_each(|(cluster, candidates)| choice.deal(cluster, &candidates, &mut loads));
        choice
    }

    pub(super) fn shared_with(&self, image: ImageNumber) -> u64 {
        self.shared.get(&image.0).copied().unwrap_or(0)
    }

    /// Of the images `held` that have the cluster: the image itself, or the newest of those most like it.
    /// Few holders mean long runs, and few layouts to read.
    fn nearest(&self, situation: &Situation, cluster: &Cluster, held: &ImageSet) -> Option<ImageNumber> {
        let holders = (&cluster.images & held).into_iter().map(ImageNumber);
        holders.max_by_key(|&holder| (holder == situation.image.0, self.shared_with(holder), holder))
    }

    fn deal(&mut self, cluster: &Cluster, candidates: &[(usize, ImageNumber)], loads: &mut [u64]) {
        let (mut chosen, mut left) = (None, 0);
        for mut ids in cluster.blocks.ranges() {
            while !ids.is_empty() {
                if left == 0 {
                    (chosen, left) =
                        (candidates.iter().min_by_key(|(source, _)| loads[*source]), SLICE_BLOCKS);
                }
                let blocks = left.min(ids.end - ids.start);
                match chosen {
                    Some(&(source, holder)) => {
                        self.blocks
                            .entry((Supplier::Source(source), holder))
                            .or_default()
                            .insert(ids.start..ids.start + blocks);
                        loads[source] += blocks;
                    }
                    None => self.unsupplied += blocks,
                }
                (ids.start, left) = (ids.start + blocks, left - blocks);
            }
        }
    }
}
