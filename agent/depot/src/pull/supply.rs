//! Answers the engine's requests from one depot: with a patch's parcels where it can, and otherwise from the packs.

use std::{future::ready, sync::Arc, time::Duration};

use async_trait::async_trait;
use blockferry_codec::{Context, FRAME_BLOCKS, Parcel};
use blockferry_engine::{Arrival, Bases, Mode, Patch, Request, Supply};
use blockferry_host::task::{blocking, cores};
use blockferry_model::{
    block::{BLOCK, Extent},
    failure::{Failure, Kind, Result},
    runs::{Run, Runs},
};
use futures::{
    StreamExt, TryStreamExt,
    stream::{self, BoxStream},
};
use parking_lot::Mutex;

use super::{
    Warnings,
    stock::{Stock, Wanted},
};
use crate::{
    depot::Part,
    format::{self, Head, Name, damaged, sound},
    pieces::Piece,
};

/// Every request has deadlines of its own, so the engine is told this often that the supply is alive.
const TELL_EVERY: Duration = Duration::from_secs(5);

type Arrivals<'a> = BoxStream<'a, Result<Arrival>>;

pub(super) struct DepotSupply {
    pub(super) stock: Arc<Stock>,
    pub(super) patch: Option<(format::Patch, Head)>,
    /// Another depot comes after this one.
    pub(super) has_spare: bool,
    pub(super) warnings: Warnings,
    pub(super) loss: Arc<Mutex<Option<Failure>>>,
}

#[async_trait]
impl Supply for DepotSupply {
    async fn fetch<'a>(&'a mut self, request: Request<'a>) -> Result<Patch<'a>> {
        let this = &*self;
        let (images, arrivals) = match (request.mode, &this.patch) {
            (Mode::Patched(Bases { whole: Some(whole), .. }), Some((patch, head))) => {
                (whole.images, this.parcels(patch, head, &request.wanted))
            }
            _ => {
                let blocks =
                    async move { this.stock.frames(&request.wanted).await.map(|frames| this.blocks(frames)) };
                (Vec::new(), stream::once(blocks).try_flatten().boxed())
            }
        };
        let arrivals = arrivals.inspect_err(move |failure| {
            *this.loss.lock() = Some(failure.clone());
            // The engine itself warns of a source that has sent wrong blocks.
            if this.has_spare && failure.kind != Kind::Verification {
                this.warnings.add(failure, "another depot was used");
            }
        });
        let arrivals = with_signs_of_life(arrivals.chain(stream::once(ready(Ok(Arrival::End)))).boxed());
        Ok(Patch { context: Context { images, ..Context::default() }, arrivals })
    }
}

impl DepotSupply {
    /// One that cannot be had is left out. The engine then asks for its blocks again, and gets them from the packs.
    fn parcels<'a>(&'a self, patch: &format::Patch, head: &Head, wanted: &Runs) -> Arrivals<'a> {
        let wanted: Runs = wanted.iter().map(|run| Run { at: run.from.position, ..*run }).collect();
        let is_wanted = |places: &[Extent]| places.iter().any(|&place| wanted.within(place).next().is_some());
        let pieces = head.parcels.iter().filter(|parcel| is_wanted(&parcel.brings)).map(|parcel| Piece {
            object: patch.bundles[parcel.bundle],
            bytes: parcel.bytes.clone(),
            label: parcel.name,
        });
        let depot = &self.stock.depot;
        let parcels =
            depot.read_in_order(Part::Patch, pieces.collect()).and_then(move |(piece, bytes)| async move {
                let parse = move || {
                    sound(Name::of(&bytes) == piece.label, "a parcel's SHA-256 is wrong")?;
                    Parcel::parse(&bytes).map_err(damaged)
                };
                let parcel = blocking(parse)
                    .await
                    .map_err(|failure| depot.about_object(Part::Patch, piece.object, failure))?;
                Ok(Arrival::Parcel(Some(parcel.into())))
            });
        let goes_on = move |parcel: &Result<_>| match parcel {
            Err(failure) if self.stock.has_packs() => {
                self.warnings.add(failure, "the packs were used");
                ready(false)
            }
            _ => ready(true),
        };
        parcels.filter(goes_on).boxed()
    }

    fn blocks(&self, frames: Vec<Piece<Wanted>>) -> Arrivals<'_> {
        let depot = &self.stock.depot;
        let opened = depot.read_at_once(Part::Pack, frames).map(move |read| async move {
            let (Piece { object, label: Wanted { pack, frame, runs }, .. }, bytes) = read?;
            let blocks = blocking(move || pack.open_frame(frame, &bytes)).await;
            Result::<_>::Ok((
                runs,
                blocks.map_err(|failure| depot.about_object(Part::Pack, object, failure))?,
            ))
        });
        let arrivals = opened
            .buffer_unordered(cores())
            .map_ok(|(runs, blocks)| stream::iter(arrivals_of(runs, blocks).map(Ok)))
            .try_flatten();
        if self.has_spare { failing_last(arrivals.boxed()) } else { arrivals.boxed() }
    }
}

/// Hands a frame's blocks out to their places, in portions that the engine takes.
fn arrivals_of(runs: Vec<Run<u64>>, frame: Vec<u8>) -> impl Iterator<Item = Arrival> {
    let parts = runs
        .into_iter()
        .flat_map(|run| run.at.extent(run.blocks).split(FRAME_BLOCKS).map(move |place| (run, place)));
    let mut parts = parts.peekable();
    std::iter::from_fn(move || {
        let (mut places, mut blocks, mut room) = (Vec::new(), Vec::new(), FRAME_BLOCKS);
        while let Some((run, place)) = parts.next_if(|(_, place)| place.blocks <= room) {
            let slots = (0..place.blocks)
                .map(|index| run.from + if run.repeats { 0 } else { place.start - run.at + index });
            slots.for_each(|slot| blocks.extend_from_slice(&frame[slot as usize * BLOCK..][..BLOCK]));
            places.push(place);
            room -= place.blocks;
        }
        (!places.is_empty()).then_some(Arrival::Blocks(places, blocks))
    })
}

/// Gives all that a depot can give before its first damage, so that two depots with different damage make up for each other.
fn failing_last(arrivals: Arrivals<'_>) -> Arrivals<'_> {
    stream::unfold((arrivals.fuse(), None::<Failure>), |(mut arrivals, mut first)| async move {
        while let Some(arrival) = arrivals.next().await {
            match arrival {
                Err(failure) if failure.kind != Kind::Interrupted => drop(first.get_or_insert(failure)),
                other => return Some((other, (arrivals, first))),
            }
        }
        first.map(|failure| (Err(failure), (arrivals, None)))
    })
    .boxed()
}

fn with_signs_of_life(arrivals: Arrivals<'_>) -> Arrivals<'_> {
    stream::unfold(arrivals, |mut arrivals| async move {
        let arrival =
            tokio::time::timeout(TELL_EVERY, arrivals.next()).await.unwrap_or(Some(Ok(Arrival::Part(0))));
        arrival.map(|arrival| (arrival, arrivals))
    })
    .boxed()
}
