//! How a publisher learns whether a prune may have overlooked it.

use std::time::{Duration, Instant};

use blockferry_model::{
    failure::{Kind, Result},
    release::CLOCK_TOLERANCE,
};

use crate::{
    depot::Depot,
    format::{Key, Pruning},
};

/// A prune whose note has not changed for so long is dead.
pub(super) const LEASE: Duration = Duration::from_secs(40);
const LOOK_EVERY: Duration = Duration::from_millis(250);
const LONGEST_WAIT: Duration = Duration::from_secs(30 * 60);

/// The depot's note of pruning at a moment when none was running.
pub(crate) struct Watch(Pruning);

impl Watch {
    /// Waits until no prune is running.
    pub(crate) async fn begin(depot: &Depot) -> Result<Self> {
        let (began, mut seen, mut has_told) = (Instant::now(), None::<(Pruning, Instant)>, false);
        while began.elapsed() < LONGEST_WAIT {
            let note = read(depot).await?;
            let since =
                seen.take().filter(|(seen, _)| *seen == note).map_or_else(Instant::now, |(_, since)| since);
            // The other's clock is believed only where it is far behind.
            if note.alive.is_none_or(|alive| (alive + LEASE + CLOCK_TOLERANCE).has_passed())
                || since.elapsed() >= LEASE
            {
                return Ok(Self(note));
            }
            if began.elapsed() > Duration::from_secs(2) && !std::mem::replace(&mut has_told, true) {
                tracing::warn!("waiting for a prune of {depot} to end");
            }
            seen = Some((note, since));
            tokio::time::sleep(LOOK_EVERY + began.elapsed().min(LEASE) / 20).await;
        }
        Err(Kind::Conflict
            .because(format!("{depot} has been pruned for half an hour; try again when that has ended")))
    }

    /// Whether no prune has begun since. Any that begins now will see what has been written.
    pub(crate) async fn was_calm(&self, depot: &Depot) -> Result<bool> {
        Ok(self.has_seen(&read(depot).await?))
    }

    pub(super) fn has_seen(&self, note: &Pruning) -> bool {
        self.0 == *note
    }
}

async fn read(depot: &Depot) -> Result<Pruning> {
    match depot.get(&Key::pruning()).await {
        // The next prune writes it anew.
        Err(failure) if failure.kind == Kind::Verification => Ok(Pruning::default()),
        read => Ok(read?.unwrap_or_default().0),
    }
}
