//! A supply in memory, which may misbehave.

use std::{collections::BTreeSet, sync::Arc, time::Duration};

use async_trait::async_trait;
use blockferry_codec::{self as codec, Context, Encoder, Offer, Offered, Sequence, Sketches};
use blockferry_engine::{Arrival, Bases, Mode, Patch, Request, Supply};
use blockferry_model::{
    block::{BLOCK, Extent, Position},
    delivery::Level,
    failure::{Failure, Kind, Result},
    runs::Runs,
};
use futures::{StreamExt, stream};
use parking_lot::Mutex;

use crate::catalog::Catalog;

/// What a source does wrong.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Vice {
    /// It waits almost as long as it may before a frame.
    Slow,
    Cut,
    Stall,
    StopsShort,
    /// A frame does not match its digest.
    Garbles,
    Overruns,
    /// A frame is sound, and has wrong blocks.
    Lies,
    /// The same, and every time that it is asked to check first.
    LiesAgain,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Manner {
    /// With the number of frames that go well first.
    pub(crate) vice: Option<(Vice, u64)>,
    pub(crate) frame_blocks: u64,
    /// It uses references and offers.
    pub(crate) patches: bool,
    /// It answers in parcels where it may, which lean on those before them.
    pub(crate) parcels: bool,
}

/// What the sources of one transfer have done.
#[derive(Default)]
pub(crate) struct Log {
    pub(crate) failed_read: Option<Failure>,
    pub(crate) vices: BTreeSet<Vice>,
    pub(crate) frames: u64,
    pub(crate) blocks: u64,
    /// The serials of the blocks that were handed over in frames which cannot have failed.
    pub(crate) delivered: BTreeSet<u64>,
    /// The same for earlier runs, if the library must still have them.
    pub(crate) kept: BTreeSet<u64>,
}

pub(crate) struct Source {
    pub(crate) catalog: Arc<Catalog>,
    pub(crate) manner: Manner,
    pub(crate) log: Arc<Mutex<Log>>,
    pub(crate) frames: u64,
}

pub(crate) fn cut() -> Failure {
    Kind::Interrupted.because("the link was cut")
}

#[async_trait]
impl Supply for Source {
    async fn fetch<'a>(&'a mut self, Request { wanted, mode, .. }: Request<'a>) -> Result<Patch<'a>> {
        let (whole, is_checked) = (Position(0).extent(wanted.blocks()), matches!(mode, Mode::Checked));
        if !is_checked {
            let (log, serials) = (self.log.lock(), self.serials(&wanted, whole));
            let is_there = |serial| log.kept.contains(serial) || log.delivered.contains(serial);
            assert!(!serials.iter().any(is_there), "a block that had arrived was asked for again");
        }
        let (encoder, context) = match mode {
            Mode::Patched(Bases { references, whole: Some(here), .. }) if self.manner.parcels => {
                let listed = references.unwrap_or_default().0;
                return Ok(self.answer_in_parcels(&wanted, &listed, here.images));
            }
            Mode::Patched(bases) if self.manner.patches => self.agree_on(bases, &wanted, whole)?,
            _ => Default::default(),
        };
        let extents = whole.split(self.manner.frame_blocks);
        let frames = stream::unfold(
            (self, extents, wanted, encoder),
            move |(source, mut extents, wanted, encoder)| async move {
                let arrival = source.frame(&wanted, extents.next()?, &encoder, is_checked).await?;
                Some((arrival, (source, extents, wanted, encoder)))
            },
        );
        Ok(Patch { context, arrivals: frames.boxed() })
    }
}

impl Source {
    /// Does both ends' parts of what a link does before its first frame.
    fn agree_on(&self, bases: Bases, wanted: &Runs, whole: Extent) -> Result<(Encoder, Context)> {
        let (listed, theirs) = bases.references.unwrap_or_default();
        let references = Sequence::from(self.catalog.read(&listed, Extent::ALL));
        let (mut offer, mut offered) = (Offer::default(), Offered::default());
        if let Some(dropped) = bases.dropped {
            let parts;
            (offer, parts) = Offer::answer(
                dropped,
                &codec::sample(&self.catalog.read(wanted, whole).into())?,
                whole.blocks,
                bases.whole.is_some(),
            );
            parts.iter().try_for_each(|part| offered.extend_from(part))?;
        }
        let sketches = Sketches::of(&references, whole.blocks);
        Ok((
            Encoder { references, sketches, offered },
            Context { references: theirs, offer, images: Vec::new() },
        ))
    }

    async fn frame(
        &mut self,
        wanted: &Runs,
        extent: Extent,
        encoder: &Encoder,
        is_checked: bool,
    ) -> Option<Result<Arrival>> {
        let (vice, mut blocks) = (self.next_vice(is_checked).await, self.catalog.read(wanted, extent));
        match vice {
            Some(Vice::Cut) => return Some(Err(cut())),
            Some(Vice::StopsShort) => return None,
            Some(Vice::Overruns) => blocks.resize((wanted.blocks() as usize + 1) * BLOCK, 1),
            Some(Vice::Lies | Vice::LiesAgain) if self.frames.is_multiple_of(3) => blocks[..BLOCK].fill(0),
            Some(Vice::Lies | Vice::LiesAgain) => blocks[0] ^= 1,
            _ => {}
        }
        let level = Level(if self.manner.patches && vice != Some(Vice::Overruns) { 3 } else { 0 });
        let mut frame = encoder.encode(&blocks, level.into()).unwrap().remove(0);
        frame.digest[0] ^= u8::from(vice == Some(Vice::Garbles));
        let mut log = self.log.lock();
        (log.frames, log.blocks) = (log.frames + 1, log.blocks + extent.blocks);
        if vice.is_some() && is_checked {
            // A repair may put zeros over blocks that had arrived.
            (log.kept, log.delivered) = Default::default();
        }
        if vice.is_none() && !is_checked && frame.references.is_empty() && frame.pieces.is_empty() {
            log.delivered.extend(self.serials(wanted, extent));
        }
        Some(Ok(Arrival::Frame(frame)))
    }

    /// Takes the time for one frame or parcel, and says what is to be wrong with it.
    pub(crate) async fn next_vice(&mut self, is_checked: bool) -> Option<Vice> {
        let is_due =
            |&(vice, after): &(Vice, u64)| after == self.frames || (vice == Vice::LiesAgain && is_checked);
        let vice = self.manner.vice.filter(is_due).map(|(vice, _)| vice);
        self.frames += 1;
        self.log.lock().vices.extend(vice);
        tokio::time::sleep(Duration::from_millis(if vice == Some(Vice::Slow) { 80_000 } else { 6 })).await;
        if vice == Some(Vice::Stall) { std::future::pending().await } else { vice }
    }

    fn serials(&self, runs: &Runs, extent: Extent) -> Vec<u64> {
        let places = self.catalog.places(runs, extent).into_iter();
        places
            .filter_map(|(release, block)| {
                Some(release.content.get(block.start.0 as usize)?.as_ref()?.serial)
            })
            .collect()
    }
}
