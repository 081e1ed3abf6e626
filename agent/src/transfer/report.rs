//! Keeps the tracker told of how a transfer goes. Each report renews the transfer's lease.

use std::time::Duration;

use backon::Retryable;
use blockferry_model::{
    delivery::{Progress, Receipt},
    failure::{Failure, Kind, Result},
    ids::TransferId,
};
use blockferry_peer::{backoff, client::Tracker};
use blockferry_proto::{ReportRequest, report_request::Report, status::Call};
use tokio::sync::watch;

const REPORT_AT_MOST_EVERY: Duration = Duration::from_millis(200);
/// Well within the lease.
const REPORT_AT_LEAST_EVERY: Duration = Duration::from_secs(4);

pub(crate) struct Reporter<'a> {
    pub(crate) tracker: &'a Tracker,
    pub(crate) transfer: TransferId,
}

impl Reporter<'_> {
    /// Ends only if the tracker disowns the transfer. One that cannot be reached stops nothing.
    pub(super) async fn keep_reporting(&self, mut progress: watch::Receiver<Progress>) -> Failure {
        loop {
            let _ = tokio::time::timeout(REPORT_AT_LEAST_EVERY, progress.changed()).await;
            let current = *progress.borrow_and_update();
            match self.report(Report::Progress(current.into()), Duration::ZERO).await {
                Err(failure) if matches!(failure.kind, Kind::Denied | Kind::Conflict) => return failure,
                _ => {}
            }
            let next_status = progress.wait_for(|next| next.status != current.status);
            let _ = tokio::time::timeout(REPORT_AT_MOST_EVERY, async { drop(next_status.await) }).await;
            if *progress.borrow() != current {
                progress.mark_changed();
            }
        }
    }

    /// If this never gets through, the lease runs out.
    pub(crate) async fn report_end(&self, outcome: Result<Receipt>, took: Duration) {
        let last = outcome.map_or_else(
            |failure| Report::Failure(failure.into()),
            |receipt| Report::Receipt(receipt.into()),
        );
        let send = || self.report(last.clone(), took);
        let may_pass = |failure: &Failure| matches!(failure.kind, Kind::Interrupted | Kind::NoSpace);
        let _ = send.retry(backoff().with_max_times(8)).when(may_pass).await;
    }

    async fn report(&self, report: Report, took: Duration) -> Result<()> {
        let (transfer, milliseconds) = (self.transfer.to_string(), took.as_millis() as u64);
        self.tracker
            .calls()
            .report(ReportRequest { transfer, report: Some(report), milliseconds })
            .reply()
            .await
            .map(drop)
    }
}
