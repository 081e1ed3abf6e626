//! What the tracker does unasked: it looks for jobs, conducts roll-outs, expires what was abandoned, and reclaims what nothing uses.

use std::{
    convert::Infallible,
    sync::Arc,
    time::{Duration, Instant},
};

use blockferry_model::{failure::Result, time::Timestamp};
use tokio::sync::watch;

use super::{
    herald::Herald,
    shared::{LOOK_EVERY, SharedCatalog},
};
use crate::{
    authority::Authority,
    catalog::{
        certificates, errands, holdings, jobs, jobs::Jobs, notices::JOBS, reclaim, transfers,
        transfers::LEASE,
    },
};

const EVERY: Duration = Duration::from_secs(1);
const CONDUCT_EVERY: Duration = Duration::from_millis(50);
const FORGET_EVERY: Duration = Duration::from_secs(60 * 60);

pub(crate) struct Upkeep {
    pub(super) catalog: SharedCatalog,
    pub(super) authority: Option<Arc<Authority>>,
    pub(super) herald: Herald,
    pub(super) board: watch::Sender<Arc<Jobs>>,
}

impl Upkeep {
    pub(crate) async fn run(&self) -> Infallible {
        let began = Instant::now();
        let expire = repeat(EVERY, async || {
            // Destinations could not renew their leases while the tracker or its database was away.
            if began.elapsed() >= LEASE && !self.catalog.is_recovering() {
                for (id, transfer) in self.catalog.run(transfers::expire).await? {
                    self.herald.transfer(id, &transfer, Duration::ZERO);
                }
            }
            Ok(())
        });
        let reclaim = repeat(EVERY, async || {
            while self.catalog.run(reclaim::step).await? {}
            Ok(())
        });
        let forget = repeat(FORGET_EVERY, async || {
            self.catalog.run(certificates::forget).await?;
            // No library could be seen while the tracker was away, or since the backup that it was restored from.
            if began.elapsed() >= FORGET_EVERY {
                self.catalog.run(|catalog| holdings::forget_libraries(catalog, Timestamp::now())).await?;
            }
            Ok(())
        });
        // Another tracker may revoke, and a database may fail over to a replica that lagged.
        let revoke = repeat(EVERY, async || {
            let Some(authority) =
                self.authority.clone().filter(|_| self.catalog.direct().store().is_shared())
            else {
                return Ok(());
            };
            self.catalog.run(move |catalog| authority.share_revocations(catalog)).await
        });
        tokio::join!(self.post_jobs(), self.conduct(), expire, reclaim, forget, revoke).0
    }

    /// Takes the roll-outs on, and brings sites what they should have. In a large fleet, it rests for longer than it works.
    async fn conduct(&self) -> Infallible {
        repeat(Duration::ZERO, async || {
            let (began, mut notices) = (Instant::now(), self.catalog.news().notices());
            let round = self.catalog.run(errands::conduct).await;
            round.iter().flat_map(|round| &round.stepped).for_each(|rollout| self.herald.rollout(rollout));
            tokio::time::sleep(2 * began.elapsed().min(EVERY)).await;
            let pause = if round.as_ref().is_ok_and(|round| round.is_busy) { CONDUCT_EVERY } else { EVERY };
            let _ = tokio::time::timeout(pause, notices.wait_for(JOBS)).await;
            round.map(drop)
        })
        .await
    }

    async fn post_jobs(&self) -> Infallible {
        let mut notices = self.catalog.news().notices();
        loop {
            // The other chores report a store that fails.
            if let Ok(jobs) = self.catalog.read(jobs::all).await
                && **self.board.borrow() != jobs
            {
                self.board.send_replace(jobs.into());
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
