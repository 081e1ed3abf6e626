//! Sends parcels in an order in which the destination can open them.

use blockferry_model::{
    block::{Extent, Position},
    failure::Result,
};
use rangemap::RangeSet;
use tokio::sync::watch;

use super::{
    kept::{Grade, Kept},
    made::{Contents, Made},
};
use crate::send::outlet::Backlog;

pub(super) struct Dispatch<'a> {
    wanted: &'a RangeSet<Position>,
    /// Those that no parcel or job has.
    pub(super) unmade: RangeSet<Position>,
    unsent: RangeSet<Position>,
    /// New parcels that need blocks which have not been sent.
    held: Vec<(Made, Grade)>,
    backlog: Backlog<'a>,
    pub(super) kept: Kept,
    /// The number of wanted blocks that are in parcels.
    patched: &'a watch::Sender<u64>,
}

impl<'a> Dispatch<'a> {
    pub(super) fn new(
        wanted: &'a RangeSet<Position>,
        backlog: Backlog<'a>,
        kept: Kept,
        patched: &'a watch::Sender<u64>,
    ) -> Self {
        let (unmade, unsent) = (wanted.clone(), wanted.clone());
        Self { wanted, unmade, unsent, held: Vec::new(), backlog, kept, patched }
    }

    pub(super) fn sent(&self) -> RangeSet<Position> {
        self.wanted.iter().flat_map(|range| self.unsent.gaps(range)).collect()
    }

    pub(super) fn held_bytes(&self) -> usize {
        self.held.iter().map(|(made, _)| made.encoded.len()).sum()
    }

    /// Whether a parcel that was made for another request can be opened, and is mostly wanted.
    pub(super) fn has_use_for(&self, contents: &Contents) -> bool {
        let all: u64 = contents.places.iter().map(|place| place.blocks).sum();
        2 * self.unsent_among(&contents.places) > all && self.is_ready(contents)
    }

    fn unsent_among(&self, places: &[Extent]) -> u64 {
        places.iter().flat_map(|place| place.among(&self.unsent)).map(|part| part.blocks).sum()
    }

    fn is_ready(&self, contents: &Contents) -> bool {
        !contents.needs.iter().any(|range| self.unsent.overlaps(range))
    }

    /// For one that was kept.
    pub(super) fn send(&mut self, made: Made) -> Result<()> {
        self.count(&made);
        self.release(made)
    }

    /// For a new one. It is kept, and sent as soon as all that it needs has been.
    pub(super) async fn add(&mut self, made: Made, grade: Grade) -> Result<()> {
        self.count(&made);
        self.held.push((made, grade));
        while let Some(ready) = self.held.iter().position(|(made, _)| self.is_ready(&made.contents)) {
            let (made, grade) = self.held.remove(ready);
            let keeping = self.kept.add(&made, grade);
            self.release(made)?;
            keeping.await;
        }
        Ok(())
    }

    fn count(&self, made: &Made) {
        self.patched.send_modify(|patched| *patched += self.unsent_among(&made.contents.places));
    }

    fn release(&mut self, Made { contents, encoded }: Made) -> Result<()> {
        for range in contents.places.into_iter().map(Extent::range) {
            self.unmade.remove(range.clone());
            self.unsent.remove(range);
        }
        self.backlog.add(encoded)
    }
}
