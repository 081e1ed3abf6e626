//! Block ids, and an image in terms of them.

use std::ops::Range;

use blockferry_model::runs::{Origin, Run, Runs};
use rangemap::RangeSet;
use roaring::RoaringTreemap;

/// The number that a fingerprint gets when it is first seen. Ids are never reused, and never leave whoever plans.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct BlockId(pub u64);

impl Origin for BlockId {
    fn advanced(self, blocks: u64) -> Self {
        Self(self.0 + blocks)
    }
}

pub type Layout = Runs<BlockId>;

/// The distinct ids of a run.
pub fn ids_of(run: &Run<BlockId>) -> Range<u64> {
    run.from.0..run.from.0 + run.distinct()
}

pub fn clip(range: &Range<u64>, to: &Range<u64>) -> Range<u64> {
    range.start.max(to.start)..range.end.min(to.end)
}

/// A bitmap of block ids.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct BlockSet(RoaringTreemap);

impl BlockSet {
    pub fn of(layout: &Layout) -> Self {
        layout.iter().map(ids_of).collect()
    }

    pub fn len(&self) -> u64 {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub(super) fn optimize(&mut self) {
        self.0.optimize();
    }

    /// Its parts inside and outside of `ids`, at a cost that follows its own size. The bitmap's own intersection
    /// starts from a copy of the larger set, which for every cluster of a large image adds up to gigabytes.
    pub fn split(&self, ids: &RangeSet<u64>) -> (Self, Self) {
        let (mut inside, mut outside) = (Vec::new(), Vec::new());
        for range in self.ranges() {
            inside.extend(ids.overlapping(&range).map(|found| clip(found, &range)));
            outside.extend(ids.gaps(&range));
        }
        (Self::from_iter(inside), Self::from_iter(outside))
    }

    /// Its ids in order, as ranges.
    pub fn ranges(&self) -> impl Iterator<Item = Range<u64>> {
        self.0.bitmaps().flat_map(|(high, bitmap)| {
            let (base, mut low) = (u64::from(high) << 32, bitmap.iter());
            std::iter::from_fn(move || low.next_range())
                .map(move |run| base + u64::from(*run.start())..base + u64::from(*run.end()) + 1)
        })
    }
}

impl From<RoaringTreemap> for BlockSet {
    fn from(bitmap: RoaringTreemap) -> Self {
        Self(bitmap)
    }
}

impl From<BlockSet> for RoaringTreemap {
    fn from(set: BlockSet) -> Self {
        set.0
    }
}

impl FromIterator<Range<u64>> for BlockSet {
    fn from_iter<I: IntoIterator<Item = Range<u64>>>(ranges: I) -> Self {
        let mut set = RoaringTreemap::new();
        ranges.into_iter().for_each(|range| _ = set.insert_range(range));
        set.optimize();
        Self(set)
    }
}

impl std::ops::BitOrAssign<&Self> for BlockSet {
    fn bitor_assign(&mut self, other: &Self) {
        self.0 |= &other.0;
    }
}
