//! Runs a transfer as a job, and keeps the tracker told.

use std::{sync::Arc, time::Duration};

use backon::Retryable;
use blockferry_common::{
    delivery::{Order, Progress},
    failure::{Failure, Kind, Result},
    ids::TransferId,
    image::Status,
};
use blockferry_proto::{ReportRequest, report_request::Report};
use tracing::Instrument;

use super::{Ledger, fulfil};
use crate::{agent::Agent, retry};

const REPORT_AT_MOST_EVERY: Duration = Duration::from_millis(200);
/// Well within the lease that each report renews.
const REPORT_AT_LEAST_EVERY: Duration = Duration::from_secs(4);

/// Receives an image. Whoever asked for it learns the outcome from the tracker.
pub(crate) async fn receive(agent: &Agent, transfer: TransferId, order: Order) {
    let run = async {
        let ledger = Arc::new(Ledger::default());
        ledger.progress.send_replace(Progress { status: Status::InProgress, ..Progress::default() });
        let outcome = tokio::select! {
            outcome = fulfil(agent, transfer, order, &ledger) => outcome,
            failure = keep_reporting(agent, transfer, &ledger) => Err(failure),
        };
        let last = match outcome {
            Ok(receipt) => {
                tracing::info!(
                    missing = receipt.missing,
                    repaired = receipt.repaired,
                    "{}",
                    receipt.presence.status
                );
                Report::Receipt(receipt.into())
            }
            Err(failure) => {
                tracing::info!("failed: {failure}");
                Report::Failure(failure.into())
            }
        };
        // If this never gets through, the transfer's lease runs out.
        let send = || report(agent, transfer, last.clone());
        let _ = send
            .retry(retry::backoff().with_max_times(8))
            .when(|failure| matches!(failure.kind, Kind::Interrupted | Kind::NoSpace))
            .await;
    };
    run.instrument(tracing::info_span!("receive", %transfer, image = %order.image)).await;
}

/// Ends only if the tracker disowns the transfer. One that cannot be reached stops nothing.
async fn keep_reporting(agent: &Agent, transfer: TransferId, ledger: &Ledger) -> Failure {
    let mut progress = ledger.progress.subscribe();
    loop {
        let _ = tokio::time::timeout(REPORT_AT_LEAST_EVERY, progress.changed()).await;
        let current = *progress.borrow_and_update();
        match report(agent, transfer, Report::Progress(current.into())).await {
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

async fn report(agent: &Agent, transfer: TransferId, report: Report) -> Result<()> {
    agent
        .tracker
        .calls()
        .report(ReportRequest { transfer: transfer.to_string(), report: Some(report) })
        .await?;
    Ok(())
}
