//! Bounds the requests at once, and makes fewer of them for a while when a server asks for that.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use tokio::sync::{Semaphore, SemaphorePermit};

use crate::store::AT_ONCE;

/// After so many requests that went well, one more may be made at once.
const WIDEN_EVERY: usize = 8;

pub(super) struct Throttle {
    turns: Semaphore,
    width: AtomicUsize,
    since_narrowed: AtomicUsize,
}

pub(super) struct Turn<'a> {
    throttle: &'a Throttle,
    permit: SemaphorePermit<'a>,
}

impl Default for Throttle {
    fn default() -> Self {
        Self { turns: Semaphore::new(AT_ONCE), width: AT_ONCE.into(), since_narrowed: 0.into() }
    }
}

impl Throttle {
    /// Every request that has a turn ends by a deadline, so this wait does too.
    pub(super) async fn turn(&self) -> Turn<'_> {
        let is_due = (self.since_narrowed.fetch_add(1, Relaxed) + 1).is_multiple_of(WIDEN_EVERY);
        if is_due
            && self
                .width
                .fetch_update(Relaxed, Relaxed, |width| (width < AT_ONCE).then_some(width + 1))
                .is_ok()
        {
            self.turns.add_permits(1);
        }
        Turn { throttle: self, permit: self.turns.acquire().await.expect("it is never closed") }
    }
}

impl Turn<'_> {
    pub(super) fn was_one_too_many(self) {
        self.throttle.since_narrowed.store(0, Relaxed);
        if self
            .throttle
            .width
            .fetch_update(Relaxed, Relaxed, |width| (width > 1).then_some(width - 1))
            .is_ok()
        {
            self.permit.forget();
        }
    }
}
