//! What the tracker does unasked: it looks for jobs, expires what was abandoned, and reclaims what nothing uses.

use std::{
    convert::Infallible,
    time::{Duration, Instant},
};

use blockferry_model::{failure::Result, time::Timestamp};

use super::{LOOK_EVERY, Service};
use crate::catalog::{JOBS, LEASE};

const EVERY: Duration = Duration::from_secs(1);
const FORGET_EVERY: Duration = Duration::from_secs(60 * 60);

impl Service {
    pub(crate) async fn keep_up(&self) -> Infallible {
        let began = Instant::now();
        let expire = repeat(EVERY, async || {
            // Destinations could not renew their leases while the tracker or its database was away.
            if began.elapsed() >= LEASE && !self.catalog.is_recovering() {
                for (id, transfer) in self.with_catalog(|catalog| catalog.expire_transfers()).await? {
                    self.note_end(id, &transfer.destination.site, &transfer.state, Duration::ZERO);
                }
            }
            Ok(())
        });
        let reclaim = repeat(EVERY, async || {
            while self.with_catalog(|catalog| catalog.reclaim()).await? {}
            Ok(())
        });
        let forget = repeat(FORGET_EVERY, async || {
            self.with_catalog(|catalog| catalog.forget_libraries(Timestamp::now())).await
        });
        // Another tracker may revoke, and a database may fail over to a replica that lagged.
        let revoke = repeat(EVERY, async || {
            let Some(authority) = self.authority.clone().filter(|_| self.catalog.store().is_shared()) else {
                return Ok(());
            };
            self.with_catalog(move |catalog| authority.share_revocations(catalog)).await
        });
        tokio::join!(self.post_jobs(), expire, reclaim, forget, revoke).0
    }

    async fn post_jobs(&self) -> Infallible {
        let mut notices = self.catalog.news().notices();
        loop {
            // The other chores report a store that fails.
            if let Ok(jobs) = self.read(|txn| txn.jobs()).await
                && **self.jobs.borrow() != jobs
            {
                self.jobs.send_replace(jobs.into());
            }
            let _ = tokio::time::timeout(LOOK_EVERY, notices.wait_for(JOBS)).await;
        }
    }
}

async fn repeat(every: Duration, chore: impl AsyncFn() -> Result<()>) -> Infallible {
    let mut told = None;
    loop {
        let failure = chore().await.err();
        if let Some(failure) = failure.as_ref().filter(|_| failure != told) {
            tracing::warn!("upkeep failed: {failure}");
        }
        told = failure;
        tokio::time::sleep(every).await;
    }
}
