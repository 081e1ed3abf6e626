//! Makes a patch, as a source would for a live destination, and stores its parcels in bundles.

mod outset;

use std::sync::Arc;

use blockferry_codec::{Aim, Job, Parcel, Pulse, Strength};
use blockferry_host::task::{Blocking, blocking, cores};
use blockferry_model::{
    block::{Extent, bytes_in, count},
    delivery::{Effort, Level},
    failure::{Kind, Result},
};
use futures::{StreamExt, TryStreamExt, stream};
pub(super) use outset::Basis;
use outset::Outset;
use tokio::sync::Semaphore;

use super::{Publisher, Step};
use crate::format::{Name, Object, ParcelPlace, Patch};

const FULL_BUNDLE: usize = 32 << 20;

/// Calls the work off when the command is stopped.
struct Running(Arc<Pulse>);

impl Drop for Running {
    fn drop(&mut self) {
        self.0.stop();
    }
}

impl Publisher<'_> {
    /// Also gives the bytes of the blocks that it brings. It is None if it would be of no use.
    pub(super) async fn patch(&self, basis: Basis) -> Result<Option<(Patch, u64)>> {
        let (image, effort, running, is_optional) =
            (self.image, self.effort, Running(Arc::default()), matches!(basis, Basis::Image(_)));
        let (outset, warnings) =
            self.library.blocking(move |library| Outset::make(library, image, &basis)).await?;
        warnings.into_iter().for_each(self.warn);
        let Some(outset) = outset.map(Arc::new) else { return Ok(None) };
        let (all, mut done) = (bytes_in(count(&outset.wanted)), 0);
        (self.progress)(Step::Patching(0, all));
        let (studied, pulse) = (outset.clone(), running.0.clone());
        let (patcher, jobs) =
            self.library.blocking(move |library| Ok(studied.jobs(library, effort, &pulse))).await?;

        let (patcher, memory) = (Arc::new(patcher), &Semaphore::new(Aim::MOST_MEMORY));
        let strength = Strength::from(Level(if effort == Effort::Fast { 3 } else { 19 }));
        let pack = |job: Job| {
            let (patcher, pulse) = (patcher.clone(), running.0.clone());
            async move {
                let room = memory.acquire_many(Aim::MOST_MEMORY.min(job.weight()) as u32).await;
                let _room = room.map_err(|error| Kind::Other.because(error))?;
                blocking(move || {
                    patcher
                        .pack(&job, strength, &pulse)?
                        .into_iter()
                        .map(Made::of)
                        .collect::<Result<Vec<_>>>()
                })
                .await
            }
        };
        let (mut made, mut bundles) = (stream::iter(jobs).map(pack).buffered(cores()), Bundles::default());
        // With disks that are encrypted anew, every patch would be the whole disk once more.
        let is_mostly_new = is_optional && 2 * all > outset.data();
        let is_futile = |bundles: &Bundles, done: u64| {
            is_mostly_new && bundles.stored.is_empty() && 10 * bundles.open.len() as u64 > 9 * done
        };
        while let Some(parcels) = made.try_next().await? {
            for parcel in parcels {
                done += parcel.brings.iter().map(|place| bytes_in(place.blocks)).sum::<u64>();
                bundles.add(parcel);
            }
            (self.progress)(Step::Patching(done, all));
            if bundles.open.len() >= FULL_BUNDLE || done == all {
                if is_futile(&bundles, done) {
                    return Ok(None);
                }
                bundles.stored.push(self.store_object(std::mem::take(&mut bundles.open)).await?);
            }
        }
        let (bases, Bundles { stored, parcels, .. }) = (outset.bases.clone(), bundles);
        let head = self.store_object(blocking(move || outset.finish(parcels)).await?).await?;
        Ok(Some((Patch { bases, head, bundles: stored }, all)))
    }

    async fn store_object(&self, bytes: Vec<u8>) -> Result<Object> {
        let (object, bytes) = blocking(move || (Object::of(&bytes), bytes)).await;
        self.depot.store(object, bytes).await.map(|()| object)
    }
}

struct Made {
    bytes: Vec<u8>,
    name: Name,
    brings: Vec<Extent>,
}

impl Made {
    fn of(bytes: Vec<u8>) -> Result<Self> {
        Ok(Self { brings: Parcel::parse(&bytes)?.places().into(), name: Name::of(&bytes), bytes })
    }
}

#[derive(Default)]
struct Bundles {
    stored: Vec<Object>,
    open: Vec<u8>,
    parcels: Vec<ParcelPlace>,
}

impl Bundles {
    fn add(&mut self, Made { bytes, name, brings }: Made) {
        let start = self.open.len() as u64;
        self.open.extend(bytes);
        self.parcels.push(ParcelPlace {
            bundle: self.stored.len(),
            bytes: start..self.open.len() as u64,
            name,
            brings,
        });
    }
}
