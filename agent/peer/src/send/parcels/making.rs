//! Makes parcels on all cores, with the effort that the order and the link call for.

use std::{pin::pin, sync::Arc};

use blockferry_codec::{Aim, FRAME_BLOCKS, ImageIndex, Job, Mix, Offered, Patcher, Strength, Surroundings};
use blockferry_disk::scattered_files;
use blockferry_engine::scratch;
use blockferry_host::task::{blocking, cores};
use blockferry_model::{
    block::{Position, bytes_in, count},
    delivery::{Effort, Level},
    failure::{Kind, Result},
};
use futures::{StreamExt, stream::FuturesUnordered};
use rangemap::RangeSet;
use tokio::sync::{Semaphore, SemaphorePermit};

use super::{Patching, TELL_EVERY, dispatch::Dispatch, kept::Grade, made::Made};
use crate::send::frames::FIRST_BATCH_BLOCKS;

/// For the jobs of one process together, at the greatest effort. At any other they have half.
const JOB_MEMORY: usize = Aim::MOST_MEMORY;
/// No job is begun beside others while so many bytes of parcels wait for those.
const MOST_HELD: usize = 64 << 20;
/// A job has no more until the link's rate is known. They may be of a stream that a slow link would have unpacked.
const PROBING_BLOCKS: u64 = 384;

/// Shares [`JOB_MEMORY`] out.
#[derive(Clone)]
pub(in crate::send) struct Memory(Arc<Semaphore>);

impl Default for Memory {
    fn default() -> Self {
        Self(Semaphore::new(JOB_MEMORY).into())
    }
}

impl Patching<'_> {
    /// Unless the patch is to be the smallest, it is begun at once, and studied only if the link turns out to be slow.
    pub(super) async fn make(&self, mut dispatch: Dispatch<'_>, offered: Offered) -> Result<()> {
        let (materials, blocks) = (self.materials.clone(), count(&dispatch.unmade));
        let patcher = blocking(move || {
            Patcher::new(materials.images.clone(), materials.likely.clone(), offered, blocks)
        });
        let patcher = Arc::new(patcher.await);
        tracing::debug!("ready to send");
        if self.effort != Effort::Smallest {
            self.work(&patcher, &mut dispatch, Jobs::InHaste(FIRST_BATCH_BLOCKS, Mix::default())).await?;
        }
        if dispatch.unmade.is_empty() {
            return Ok(());
        }
        let (materials, aim, scratch) = (self.materials.clone(), self.aim(), scratch(self.patches.scratch()));
        let (wanted, sent) = (std::mem::take(&mut dispatch.unmade), dispatch.sent());
        let study = blocking(move || {
            let scattered = |index: ImageIndex| {
                let image = &materials.images[index as usize];
                scattered_files(image, bytes_in(image.extent().blocks))
            };
            let surroundings = Surroundings { scratch, scattered: &scattered, pulse: &materials.pulse };
            Arc::unwrap_or_clone(patcher).study(&wanted, &sent, aim, &surroundings)
        });
        let (patcher, jobs) = study.await;
        tracing::debug!(jobs = jobs.len(), aim.bytes_a_second, "studied");
        self.work(&patcher.into(), &mut dispatch, Jobs::Studied(jobs.into_iter())).await
    }

    fn aim(&self) -> Aim {
        let bytes_a_second = match self.effort {
            Effort::Smallest => Aim::LEAST_BYTES_A_SECOND,
            // Half of the work is taken to keep the link waiting.
            Effort::Auto | Effort::Fast => self.outlet.gauge.likely_rate() as f64 / 2.0,
        };
        Aim { bytes_a_second, memory: JOB_MEMORY / self.memory_factor(), cores: cores() }
    }

    fn memory_factor(&self) -> usize {
        if self.effort == Effort::Smallest { 1 } else { 2 }
    }

    async fn work(&self, patcher: &Arc<Patcher>, dispatch: &mut Dispatch<'_>, mut jobs: Jobs) -> Result<()> {
        let (gauge, mut running, mut has_more) = (self.outlet.gauge, FuturesUnordered::new(), true);
        let is_hasty = matches!(jobs, Jobs::InHaste(..));
        while has_more || !running.is_empty() {
            let may_begin =
                running.is_empty() || running.len() < cores() && dispatch.held_bytes() < MOST_HELD;
            let is_to_stop = async {
                let is_slow = is_hasty && gauge.is_slow().await;
                if !is_slow {
                    gauge.room().await;
                }
                is_slow
            };
            tokio::select! {
                biased;
                Some(done) = running.next() => {
                    let (parcels, grade): (Vec<Made>, Grade) = done?;
                    for made in parcels {
                        dispatch.add(made, grade).await?;
                    }
                }
                is_to_stop = is_to_stop, if has_more && may_begin => {
                    let knows_rate = gauge.knows_rate();
                    let job = if is_to_stop { None } else { jobs.next(patcher, &mut dispatch.unmade, knows_rate).await };
                    let grade = if is_hasty && knows_rate { Grade::Hasty } else { Grade::Any };
                    has_more = job.is_some();
                    running.extend(job.map(|job| self.pack(patcher.clone(), job, grade)));
                }
            }
        }
        Ok(())
    }

    /// Each job that has room is of a request that ends if its work stands still, so this wait does too.
    async fn room_for(&self, job: &Job) -> Result<SemaphorePermit<'_>> {
        let mut room =
            pin!(self.memory.0.acquire_many(JOB_MEMORY.min(job.weight() * self.memory_factor()) as u32));
        loop {
            match tokio::time::timeout(TELL_EVERY, &mut room).await {
                Ok(room) => return room.map_err(|error| Kind::Other.because(error)),
                Err(_) => self.materials.pulse.go_on()?,
            }
        }
    }

    async fn pack(&self, patcher: Arc<Patcher>, job: Job, grade: Grade) -> Result<(Vec<Made>, Grade)> {
        let _room = self.room_for(&job).await?;
        let fitting = match self.effort {
            Effort::Smallest => Strength::from(Level(19)),
            Effort::Auto | Effort::Fast => self.outlet.gauge.strength(),
        };
        let (materials, strength) = (
            self.materials.clone(),
            Strength { level: self.compression.unwrap_or(fitting.level), ..fitting },
        );
        blocking(move || {
            let parcels = patcher.pack(&job, strength, &materials.pulse)?;
            materials.confirm_read(job.places())?;
            let blocks: u64 = job.places().iter().map(|place| place.blocks).sum();
            tracing::debug!(level = strength.level.0, search = ?strength.search, blocks, bytes = parcels.iter().map(Vec::len).sum::<usize>(), "compressed");
            Ok((parcels.into_iter().map(|parcel| Made::of(parcel.into())).collect::<Result<_>>()?, grade))
        })
        .await
    }
}

enum Jobs {
    /// The next time so many blocks: as they lie until the link is known to be fast, and then mixed.
    InHaste(u64, Mix),
    Studied(std::vec::IntoIter<Job>),
}

impl Jobs {
    async fn next(
        &mut self,
        patcher: &Arc<Patcher>,
        unmade: &mut RangeSet<Position>,
        knows_rate: bool,
    ) -> Option<Job> {
        match self {
            Self::InHaste(blocks, mix) => {
                let blocks = std::mem::replace(blocks, FRAME_BLOCKS.min(2 * *blocks));
                if !knows_rate {
                    return Job::take_first(unmade, blocks.min(PROBING_BLOCKS));
                }
                if mix.is_empty() {
                    let (patcher, unmade) = (patcher.clone(), unmade.clone());
                    *mix = blocking(move || Mix::sort(&patcher, &unmade)).await;
                }
                mix.take(unmade, blocks)
            }
            Self::Studied(jobs) => jobs.next(),
        }
    }
}
