//! The source's side of parcels: what they may lean on, and the jobs that make them.
//!
//! Jobs have ranks, and one leans only on what lower ranks bring. So they can be done in any order, and some parcel can
//! always be sent next.

mod mix;
mod pack;
mod shelf;
mod shift;
mod spool;
mod study;
mod survey;
#[cfg(test)]
mod tests;
mod window;

use std::sync::Arc;

use blockferry_model::{
    block::{Extent, Position, bytes_in},
    runs::{Place, Runs},
};
pub use mix::Mix;
pub use pack::verbatim;
use parking_lot::Mutex;
use rangemap::{RangeMap, RangeSet};
use shelf::Shelf;
use shift::Shift;
pub use spool::{InMemory, Scratch};
pub use study::{Aim, Surroundings};
use survey::Found;

use crate::{
    FRAME_BLOCKS, Offered, Sequence,
    parcel::{Base, ImageIndex, OWN, SECTION_BYTES},
};

/// 0 is for what the destination has already.
type Rank = usize;

/// A base as the source has it.
#[derive(Clone)]
struct Reference {
    base: Base,
    blocks: Sequence,
    /// A stream ends within its last block.
    bytes: u64,
    rank: Rank,
}

#[derive(Clone)]
pub struct Patcher {
    /// The images come first, each at its index.
    references: Vec<Reference>,
    /// The first has the blocks that the destination named.
    shelves: Vec<Arc<Shelf>>,
    /// For each block of the image itself that may be leaned on, the job that brings it.
    ranks: RangeMap<Position, Rank>,
    offered: Arc<Offered>,
    /// The latest that any job has seen.
    shift: Arc<Mutex<Option<Shift>>>,
}

/// Some wanted blocks, to be made into parcels.
pub struct Job {
    rank: Rank,
    places: Vec<Extent>,
    streams: Vec<Found>,
}

impl Patcher {
    /// `images` are whole, by their indexes. `likely` are blocks of them, end to end, that the destination has and
    /// that so many `wanted` ones may resemble.
    pub fn new(
        images: Vec<Sequence>,
        likely: Runs<Place<ImageIndex>>,
        offered: Offered,
        wanted: u64,
    ) -> Self {
        let references = Vec::from_iter((0..).zip(images).map(|(index, blocks)| Reference {
            base: Base::Image(index),
            bytes: bytes_in(blocks.extent().blocks),
            blocks,
            rank: 0,
        }));
        let shelf = Shelf::of(likely, &references, wanted);
        let ranks = shelf.extents_in(OWN).into_iter().map(|range| (range, 0)).collect();
        Self {
            references,
            shelves: vec![shelf.into()],
            ranks,
            offered: offered.into(),
            shift: Arc::default(),
        }
    }

    fn own(&self) -> &Sequence {
        &self.references[OWN as usize].blocks
    }
}

impl Job {
    /// Takes the first of the `wanted` blocks, at most so many, to be sent with no study.
    pub fn take_first(wanted: &mut RangeSet<Position>, most: u64) -> Option<Self> {
        let (mut places, mut left) = (Vec::new(), most.min(FRAME_BLOCKS));
        while let Some(first) = wanted.first().filter(|_| left > 0) {
            let place = first.start.extent(left.min(first.end - first.start));
            wanted.remove(place.range());
            places.push(place);
            left -= place.blocks;
        }
        (!places.is_empty()).then_some(Self { rank: 1, places, streams: Vec::new() })
    }

    /// Parcels that are opened in the order of their jobs' ranks find all that they lean on.
    pub fn rank(&self) -> usize {
        self.rank
    }

    pub fn places(&self) -> &[Extent] {
        &self.places
    }

    /// About the bytes of memory that it takes.
    pub fn weight(&self) -> usize {
        let blocks: usize = self.places.iter().map(|place| place.buffer_len()).sum();
        let unpacked: usize = self.streams.iter().map(|found| found.unpacked).sum();
        let packing =
            self.streams.iter().map(|found| found.stream.format.packing_memory(found.unpacked)).max();
        2 * blocks + unpacked + packing.unwrap_or(0).max(6 * SECTION_BYTES)
    }

    /// About the seconds that packing its streams takes at each end.
    fn seconds(&self) -> f64 {
        self.streams.iter().map(Found::seconds).sum()
    }
}
