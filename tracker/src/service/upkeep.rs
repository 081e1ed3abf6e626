//! What the tracker does unasked: it expires what was abandoned, and reclaims what nothing uses.

use std::{
    convert::Infallible,
    time::{Duration, Instant},
};

use blockferry_common::{failure::Result, time::Timestamp};

use super::Service;
use crate::catalog::LEASE;

const EVERY: Duration = Duration::from_secs(1);
const FORGET_EVERY: Duration = Duration::from_secs(60 * 60);

impl Service {
    pub(crate) async fn keep_up(&self) -> Infallible {
        let began = Instant::now();
        let expire = repeat(EVERY, async || {
            // Destinations could not renew their leases while the tracker was away.
            if began.elapsed() >= LEASE {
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
        tokio::join!(expire, reclaim, forget).0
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
