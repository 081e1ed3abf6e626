//! What a store tells its tracker unasked. It only makes things happen sooner: whoever listens also looks.

use std::time::{Duration, Instant};

use tokio::sync::{broadcast, watch};

/// Notices that a slow listener may fall behind by, before it takes any to be the one that it waits for.
const BACKLOG: usize = 1024;

/// Whether the store can be reached.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Contact {
    Unbroken,
    Lost,
    Regained(Instant),
}

#[derive(Clone)]
pub(crate) struct News {
    notices: broadcast::Sender<String>,
    pub(super) contact: watch::Sender<Contact>,
}

impl Default for News {
    fn default() -> Self {
        Self { notices: broadcast::Sender::new(BACKLOG), contact: watch::Sender::new(Contact::Unbroken) }
    }
}

impl News {
    pub(super) fn post(&self, notice: &str) {
        // It fails if no one listens.
        let _ = self.notices.send(notice.into());
    }

    /// Those of the changes that commit from now on, at any tracker.
    pub(crate) fn notices(&self) -> Notices {
        Notices(self.notices.subscribe())
    }

    pub(crate) fn contact(&self) -> watch::Receiver<Contact> {
        self.contact.subscribe()
    }

    /// Whether the store is out of reach, or has been within the last `period`.
    pub(crate) fn was_lost_within(&self, period: Duration) -> bool {
        match *self.contact.borrow() {
            Contact::Unbroken => false,
            Contact::Lost => true,
            Contact::Regained(since) => since.elapsed() < period,
        }
    }
}

pub(crate) struct Notices(broadcast::Receiver<String>);

impl Notices {
    /// Waits for a notice, and takes all others that have come: the look that follows will see their changes.
    pub(crate) async fn wait_for(&mut self, wanted: &str) {
        while self.0.recv().await.is_ok_and(|notice| notice != wanted) {}
        self.0 = self.0.resubscribe();
    }
}
