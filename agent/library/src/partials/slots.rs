//! Where each block lies in a cluster image that is being filled.

use std::path::Path;

use blockferry_model::{
    block::{Extent, Position},
    failure::{Kind, Result},
    runs::Run,
};
use rangemap::RangeMap;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::directory::stored;

/// A cluster image packs its blocks end to end, in the order in which they were given slots.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Slots {
    pub(crate) cluster_image: Uuid,
    /// For positions in the image, what to add to get their slots.
    shifts: RangeMap<u64, i64>,
    pub(crate) end: Position,
}

impl Slots {
    pub(crate) fn new() -> Self {
        Self { cluster_image: Uuid::new_v4(), shifts: RangeMap::new(), end: Position(0) }
    }

    /// Damaged slots count as none, which costs only the blocks that had arrived.
    pub(crate) fn read(path: &Path) -> Result<Option<Self>> {
        match stored::read_packed(path) {
            Err(failure) if failure.kind == Kind::Verification => Ok(None),
            other => other,
        }
    }

    /// Gives slots to those of these blocks that have none.
    pub(crate) fn reserve(&mut self, extent: Extent) {
        let gaps: Vec<_> = self.shifts.gaps(&(extent.start.0..extent.end().0)).collect();
        gaps.into_iter().for_each(|gap| self.replace((Position(gap.start)..Position(gap.end)).into()));
    }

    /// Gives these blocks new slots. Their old ones keep their content for the runs that already name them.
    pub(crate) fn replace(&mut self, extent: Extent) {
        self.shifts.insert(extent.start.0..extent.end().0, self.end.0 as i64 - extent.start.0 as i64);
        self.end = self.end + extent.blocks;
    }

    /// The slots of blocks that have them.
    pub(crate) fn locate(&self, extent: Extent) -> Vec<Run<Position>> {
        let (start, end) = (extent.start.0, extent.end().0);
        let locate = |(range, &shift): (&std::ops::Range<u64>, _)| {
            let part = Extent::from(Position(range.start.max(start))..Position(range.end.min(end)));
            Run::new(part, Position(part.start.0.wrapping_add_signed(shift)))
        };
        self.shifts.overlapping(start..end).map(locate).collect()
    }
}
