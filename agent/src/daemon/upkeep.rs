//! What a daemon does between jobs: it reports files that have changed, follows the tags, and tidies.
//!
//! While nothing happens, all that costs one look at each file every few seconds.

use std::{collections::HashSet, convert::Infallible, sync::Arc, time::Duration};

use blockferry_host::task::Blocking;
use blockferry_library::{Inventory, Library, Swept};
use blockferry_model::{failure::Result, holding::Holding, ids::ImageId};
use blockferry_peer::{Followed, Registrar};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

const SHORTEST_PAUSE: Duration = Duration::from_secs(2);
const LONGEST_PAUSE: Duration = Duration::from_secs(30);
/// A survey takes about 10 µs for each image, so this keeps it to a five-hundredth of a core.
const PAUSE_PER_IMAGE: Duration = Duration::from_millis(6);

pub(super) struct Upkeep {
    pub(super) tags_moved: Arc<Notify>,
    pub(super) followed: watch::Sender<Followed>,
    keep_partial: Duration,
    surveyed: watch::Sender<Surveyed>,
}

/// What the last survey found.
#[derive(Clone, Copy)]
struct Surveyed {
    images: usize,
    has_suspects: bool,
}

impl Surveyed {
    /// How long the next may wait, unless a tag moves.
    fn pause(self) -> Duration {
        PAUSE_PER_IMAGE.mul_f64(self.images as f64).clamp(SHORTEST_PAUSE, LONGEST_PAUSE)
    }
}

/// What one tidying leaves to the next.
#[derive(Default)]
struct Memory {
    swept: Swept,
    /// The suspect images that it has tried to detach, which is worth doing only once.
    detached: HashSet<ImageId>,
}

impl Upkeep {
    pub(super) fn new(keep_partial: Duration) -> Self {
        let surveyed = watch::Sender::new(Surveyed { images: 0, has_suspects: true });
        Self { tags_moved: Arc::default(), followed: watch::Sender::default(), keep_partial, surveyed }
    }

    pub(super) fn note(&self, followed: Followed) {
        self.followed.send_if_modified(|known| {
            for (tag, refusal) in
                followed.refusals.iter().filter(|(tag, refusal)| known.refusals.get(tag) != Some(refusal))
            {
                tracing::warn!("not following {tag}: {}", refusal.reason);
            }
            std::mem::replace(known, followed) != *known
        });
    }

    pub(super) async fn keep_in_step(&self, registrar: &Registrar, synced: &Notify) -> Infallible {
        let sync = || async {
            let survey = registrar.survey().await?;
            self.surveyed
                .send_replace(Surveyed { images: survey.images(), has_suspects: survey.has_suspects() });
            registrar.report(survey).await
        };
        loop {
            let pause = self.surveyed.borrow().pause();
            let _ = tokio::time::timeout(pause, self.tags_moved.notified()).await;
            match sync().await {
                Ok(followed) => self.note(followed),
                Err(failure) => tracing::debug!("cannot sync: {failure}"),
            }
            synced.notify_one();
        }
    }

    pub(super) async fn keep_tidy(&self, library: &Library) -> Infallible {
        let protect = |Library { records, publication, .. }: &Library| {
            let images = records.inventory()?.records.into_keys();
            images.map(|image| publication.protect_from_new_owners(image)).fold(Ok(()), Result::and)
        };
        if let Err(failure) = library.blocking(protect).await {
            tracing::warn!("cannot tidy the library: {failure}");
        }
        let (memory, mut surveys) = (Arc::new(Mutex::new(Memory::default())), self.surveyed.subscribe());
        let (keep_partial, mut told, mut is_calm) = (self.keep_partial, None, false);
        loop {
            let memory = memory.clone();
            let tidied =
                library.blocking(move |library| tidy(library, keep_partial, is_calm, &mut memory.lock()));
            let failure = tidied.await.err();
            if let Some(failure) = failure.as_ref().filter(|_| failure != told) {
                tracing::warn!("cannot tidy the library: {failure}");
            }
            told = failure;
            tokio::time::sleep(SHORTEST_PAUSE).await;
            let pause = self.surveyed.borrow().pause();
            // A survey that has just found no suspect spares the next tidying a look at every record. While the
            // tracker does not answer, no survey comes.
            is_calm = tokio::time::timeout(pause, surveys.changed()).await.is_ok()
                && !surveys.borrow().has_suspects;
        }
    }
}

/// Sweeps, and looks into suspect images unless a survey has just found none.
fn tidy(library: &Library, keep_partial: Duration, is_calm: bool, memory: &mut Memory) -> Result<()> {
    let Library { records, partials, checks, sweeper, .. } = library;
    sweeper.sweep_if_due(keep_partial, &mut memory.swept)?;
    let Inventory { holdings: mut suspects, unreadable, .. } =
        if is_calm { Inventory::default() } else { records.inventory()? };
    suspects.retain(|image, holding| *holding == Holding::Suspect && !unreadable.contains_key(image));
    memory.detached.retain(|image| suspects.contains_key(image));
    // One file that cannot be read must not keep the others from being cleared.
    let outcomes = suspects.into_keys().map(|image| {
        checks.clear_suspicion(image)?.map_or(Ok(()), Err)?;
        // A transfer that is bringing the image in sees to it itself.
        if !memory.detached.contains(&image)
            && let Some(incoming) = partials.claim(image)?
        {
            let detached = checks.detach(image);
            incoming.release();
            detached?;
            memory.detached.insert(image);
        }
        Ok(())
    });
    outcomes.collect::<Vec<_>>().into_iter().collect()
}
