//! Blocks of references, sketched so that those which resemble a new block can be found.

use blockferry_model::{
    block::{Extent, Position},
    runs::{Place, Runs},
};
use rangemap::RangeSet;

use super::Reference;
use crate::{Sequence, Sketches, sketch::Sketch};

/// A block of the reference with that number.
pub(super) type Spot = Place<u32>;

pub(super) struct Shelf {
    runs: Runs<Spot>,
    sketches: Sketches,
}

impl Shelf {
    /// The first `runs` are the likeliest to be needed, for so many `wanted` blocks.
    pub(super) fn of(runs: Runs<Spot>, references: &[Reference], wanted: u64) -> Self {
        let parts = references.iter().map(|reference| reference.blocks.clone()).collect();
        Self { sketches: Sketches::of(&Sequence::gathered(parts, runs.clone()), wanted), runs }
    }

    /// All of some extents, each of a reference.
    pub(super) fn whole(extents: impl Iterator<Item = (u32, Extent)>, references: &[Reference]) -> Self {
        let mut runs = Runs::default();
        for (file, extent) in extents {
            runs.append(Place { file, position: extent.start }, extent.blocks);
        }
        let blocks = runs.blocks();
        Self::of(runs, references, blocks)
    }

    pub(super) fn extents_in(&self, reference: u32) -> RangeSet<Position> {
        let runs = self.runs.iter().filter(|run| run.from.file == reference);
        runs.map(|run| run.from.position.extent(run.distinct()).range()).collect()
    }

    /// The blocks that share a sample with a sketch, each with how far its neighbours are not sketched.
    pub(super) fn resembling(&self, sketch: &Sketch) -> impl Iterator<Item = (Spot, u64)> {
        let found = self.sketches.sharing(sketch);
        found.filter_map(|block| {
            Some((self.runs.within(block.extent(1)).next()?.from, self.sketches.reach(block)))
        })
    }
}
