//! What a supply's frames and parcels have in common: each gives some of the blocks that were asked for.

use std::sync::Arc;

use blockferry_codec::{self as codec, Context, FRAME_BLOCKS, Frame, MAX_FRAME_BYTES, Parcel};
use blockferry_model::{
    block::{Extent, Position},
    failure::{Malformed, Result, ensure},
    runs::Runs,
};
use rangemap::RangeSet;

use crate::assembly::Assembly;

/// So many parcels of one answer may be of no use. After that, it is the supply that is at fault.
const MOST_USELESS: usize = 8;

pub(crate) struct Load {
    encoded: Encoded,
    /// Where in the image its blocks belong, in its own order.
    places: Vec<Extent>,
    /// Those of them that no other load has.
    pub(crate) brings: RangeSet<Position>,
    /// The missing blocks that must have been written before it is decoded.
    pub(crate) needs: RangeSet<Position>,
}

enum Encoded {
    Frame(Frame),
    Parcel(Box<Parcel>),
    Not(Vec<u8>),
}

impl Load {
    /// What it counts as while it waits.
    pub(crate) fn bytes(&self) -> usize {
        match &self.encoded {
            Encoded::Frame(frame) => frame.weight(),
            Encoded::Parcel(parcel) => parcel.held_bytes(),
            Encoded::Not(blocks) => blocks.len(),
        }
    }

    /// About the memory that decoding it takes.
    pub(crate) fn weight(&self) -> usize {
        match &self.encoded {
            Encoded::Frame(_) => 3 * MAX_FRAME_BYTES,
            Encoded::Parcel(parcel) => parcel.weight(),
            Encoded::Not(_) => 0,
        }
    }

    /// Says whether it could be decoded. Only a write that fails is an error.
    pub(crate) fn write(self, context: &Context, assembly: &Assembly) -> Result<bool> {
        let decoded = match self.encoded {
            Encoded::Frame(frame) => codec::decode(frame, context),
            Encoded::Parcel(parcel) => parcel.open(context),
            Encoded::Not(blocks) => Ok(blocks),
        };
        let Ok(blocks) = decoded.inspect_err(|failure| tracing::info!("asking for a frame again: {failure}"))
        else {
            return Ok(false);
        };
        let mut start = 0;
        for place in self.places {
            for part in place.among(&self.brings) {
                assembly.write(part.start, &blocks[start..][part.in_buffer(place.start)])?;
            }
            start += place.buffer_len();
        }
        Ok(true)
    }
}

/// Makes loads of the answer to one request.
pub(crate) struct Reception {
    /// Frames count the wanted blocks end to end. This leads from there back to the image.
    places: Runs<Position>,
    next: Position,
    /// The wanted blocks that no load has had.
    pub(crate) awaited: RangeSet<Position>,
    useless: usize,
    assembly: Arc<Assembly>,
}

impl Reception {
    pub(crate) fn new(places: Runs<Position>, assembly: Arc<Assembly>) -> Self {
        let awaited = places.iter().map(|run| run.from.extent(run.blocks).range()).collect();
        Self { places, next: Position(0), awaited, useless: 0, assembly }
    }

    pub(crate) fn frame(&mut self, frame: Frame) -> Result<Load, Malformed> {
        let extent = self.next.extent(frame.blocks.into());
        let most = FRAME_BLOCKS.min(self.places.end() - self.next);
        ensure((1..=most).contains(&extent.blocks), "a frame is not as long as was asked")?;
        self.next = extent.end();
        let places = self.places.within(extent).map(|run| run.from.extent(run.blocks)).collect();
        Ok(self.load(Encoded::Frame(frame), places, RangeSet::new()))
    }

    pub(crate) fn blocks(&mut self, places: Vec<Extent>, blocks: Vec<u8>) -> Result<Load, Malformed> {
        let fits = blocks.len() <= MAX_FRAME_BYTES
            && places.iter().all(|place| place.blocks <= FRAME_BLOCKS)
            && places.iter().map(|place| place.buffer_len()).sum::<usize>() == blocks.len();
        ensure(fits, "some blocks do not fill their places")?;
        let load = self.load(Encoded::Not(blocks), places, RangeSet::new());
        ensure(!load.brings.is_empty(), "it sends blocks that were not asked for").map(|()| load)
    }

    /// A parcel that was made for another request may have blocks that this one did not ask for. It is `None` if it
    /// could not be read.
    pub(crate) fn parcel(&mut self, parcel: Option<Box<Parcel>>) -> Result<Option<Load>, Malformed> {
        let load = parcel.map(|parcel| {
            let needs = parcel.needs().into_iter().flat_map(|range| self.assembly.arriving_for(range.into()));
            let (needs, places) = (needs.map(Extent::range).collect(), parcel.places().into());
            self.load(Encoded::Parcel(parcel), places, needs)
        });
        let load = load.filter(|load| !load.brings.is_empty());
        self.useless += usize::from(load.is_none());
        ensure(self.useless <= MOST_USELESS, "its parcels do not have what was asked for").map(|()| load)
    }

    fn load(&mut self, encoded: Encoded, places: Vec<Extent>, needs: RangeSet<Position>) -> Load {
        let brings = RangeSet::from_iter(
            places.iter().flat_map(|place| place.among(&self.awaited)).map(Extent::range),
        );
        brings.iter().for_each(|range| self.awaited.remove(range.clone()));
        Load { encoded, places, brings, needs }
    }
}
