//! Runs a transfer as a job, and keeps the tracker told.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use backon::Retryable;
use blockferry_model::{
    delivery::{Order, Progress},
    failure::{Failure, Kind, Result},
    ids::TransferId,
    image::Status,
};
use blockferry_proto::{ReportRequest, report_request::Report, status::Call};
use tracing::Instrument;

use super::{Ledger, fulfil};
use crate::{agent::Agent, retry};

const REPORT_AT_MOST_EVERY: Duration = Duration::from_millis(200);
/// Well within the lease that each report renews.
const REPORT_AT_LEAST_EVERY: Duration = Duration::from_secs(4);

/// Receives an image. Whoever asked for it learns the outcome from the tracker.
pub(crate) async fn receive(agent: &Agent, transfer: TransferId, order: Order) {
    let run = async {
        tracing::info!(image = %order.image, "receiving");
        let (ledger, began) = (Arc::new(Ledger::default()), Instant::now());
        ledger.progress.send_replace(Progress { status: Status::InProgress, ..Progress::default() });
        let outcome = tokio::select! {
            outcome = fulfil(agent, transfer, order, &ledger) => outcome,
            failure = keep_reporting(agent, transfer, &ledger) => Err(failure),
        };
        let (site, took) = (&agent.library.name().site, began.elapsed());
        let last = match outcome {
            Ok(receipt) => {
                tracing::info!(
                    missing = receipt.missing,
                    repaired = receipt.repaired,
                    "{}",
                    receipt.presence.status
                );
                agent.transfers.succeeded(site, &receipt, took);
                Report::Receipt(receipt.into())
            }
            Err(failure) => {
                tracing::info!("failed: {failure}");
                agent.transfers.failed(site, &failure);
                Report::Failure(failure.into())
            }
        };
        // If this never gets through, the transfer's lease runs out.
        let send = || report(agent, transfer, last.clone(), took);
        let _ = send
            .retry(retry::backoff().with_max_times(8))
            .when(|failure| matches!(failure.kind, Kind::Interrupted | Kind::NoSpace))
            .await;
    };
    run.instrument(transfer.span()).await;
}

/// Ends only if the tracker disowns the transfer. One that cannot be reached stops nothing.
async fn keep_reporting(agent: &Agent, transfer: TransferId, ledger: &Ledger) -> Failure {
    let mut progress = ledger.progress.subscribe();
    loop {
        let _ = tokio::time::timeout(REPORT_AT_LEAST_EVERY, progress.changed()).await;
        let current = *progress.borrow_and_update();
        match report(agent, transfer, Report::Progress(current.into()), Duration::ZERO).await {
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

async fn report(agent: &Agent, transfer: TransferId, report: Report, took: Duration) -> Result<()> {
    agent
        .tracker
        .calls()
        .report(ReportRequest {
            transfer: transfer.to_string(),
            report: Some(report),
            milliseconds: took.as_millis() as u64,
        })
        .reply()
        .await?;
    Ok(())
}
