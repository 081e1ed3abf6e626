//! Memory for replies, held from before an export is asked until the last byte is sent.

use tokio::sync::{Semaphore, SemaphorePermit};

use crate::limits::{CONNECTION_BYTES, MOST_RUNNING, RESERVED_BYTES};

pub(super) struct Budget<'a> {
    connection: Semaphore,
    reserved: Semaphore,
    shared: &'a Semaphore,
}

pub(super) struct Grant<'a> {
    _permits: [SemaphorePermit<'a>; 2],
}

impl<'a> Budget<'a> {
    pub(super) fn new(shared: &'a Semaphore) -> Self {
        let [connection, reserved] =
            [CONNECTION_BYTES, RESERVED_BYTES].map(|bytes| Semaphore::new(bytes as usize));
        Self { connection, reserved, shared }
    }

    /// Those who wait are served in order, and every holder is under a deadline: its export's, then the outbox's.
    /// Nothing closes the semaphores, so there always is a grant.
    pub(super) async fn grant(&self, bytes: u32) -> Option<Grant<'_>> {
        // A least charge for each request bounds their number too.
        let connection =
            self.connection.acquire_many(bytes.max(CONNECTION_BYTES / MOST_RUNNING)).await.ok()?;
        let memory = tokio::select! {
            biased;
            permit = self.reserved.acquire_many(bytes), if bytes <= RESERVED_BYTES => permit,
            permit = self.shared.acquire_many(bytes) => permit,
        };
        Some(Grant { _permits: [connection, memory.ok()?] })
    }
}
