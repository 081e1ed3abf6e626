//! What a daemon does between jobs: it reports files that have changed, follows the tags, and tidies.
//!
//! While nothing happens, all that costs one look at each file every two seconds.

use std::{collections::HashSet, convert::Infallible, sync::Arc, time::Duration};

use blockferry_host::task::Blocking;
use blockferry_library::{Inventory, Library, Swept};
use blockferry_model::{failure::Result, holding::Holding, ids::ImageId};
use blockferry_peer::Registrar;
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};

const EVERY: Duration = Duration::from_secs(2);

pub(super) struct Upkeep {
    pub(super) tags_moved: Notify,
    /// The tracker's count of tag moves, as far as the library's tag paths have followed them.
    pub(super) tags_revision: watch::Sender<u64>,
    keep_partial: Duration,
    /// Whether the last survey found a suspect image.
    has_suspects: watch::Sender<bool>,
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
        let (tags_revision, has_suspects) = (watch::Sender::new(0), watch::Sender::new(true));
        Self { tags_moved: Notify::new(), tags_revision, keep_partial, has_suspects }
    }

    pub(super) async fn keep_in_step(&self, registrar: &Registrar) -> Infallible {
        let sync = || async {
            let survey = registrar.survey().await?;
            self.has_suspects.send_replace(survey.has_suspects());
            registrar.report(survey).await
        };
        loop {
            let _ = tokio::time::timeout(EVERY, self.tags_moved.notified()).await;
            match sync().await {
                Ok(revision) => drop(
                    self.tags_revision
                        .send_if_modified(|known| std::mem::replace(known, revision) != revision),
                ),
                Err(failure) => tracing::debug!("cannot sync: {failure}"),
            }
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
        let (memory, mut surveys) = (Arc::new(Mutex::new(Memory::default())), self.has_suspects.subscribe());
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
            tokio::time::sleep(EVERY).await;
            // A survey that has just found no suspect spares the next tidying a look at every record. While the
            // tracker does not answer, no survey comes.
            is_calm = tokio::time::timeout(EVERY, surveys.changed()).await.is_ok() && !*surveys.borrow();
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
