//! Shares out the descriptors that a process may have open. A plan may read from more images than that.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rustix::process::{Resource, getrlimit};

/// The descriptors that all seats of this process stand for.
static TAKEN: AtomicU64 = AtomicU64::new(0);

/// The right to keep some descriptors open. Seats share a quarter of the process's limit.
pub(crate) struct Seat(u64);

impl Seat {
    /// A lease takes one descriptor.
    pub(crate) fn for_lease() -> Option<Self> {
        Self::take(1)
    }

    pub(crate) fn take(descriptors: u64) -> Option<Self> {
        let most = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) / 4;
        let fits = |taken: u64| Some(taken + descriptors).filter(|&taken| taken <= most);
        TAKEN.fetch_update(Relaxed, Relaxed, fits).ok().map(|_| Self(descriptors))
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        TAKEN.fetch_sub(self.0, Relaxed);
    }
}
