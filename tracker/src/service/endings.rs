//! Logs and counts the transfers that this process sees end.

use std::time::Duration;

use blockferry_common::metrics::Transfers;
use blockferry_model::{ids::TransferId, names::SiteName};

use crate::catalog::rows::State;

/// Does nothing unless this state is the transfer's last.
pub(super) fn note_end(counts: &Transfers, id: TransferId, site: &SiteName, state: &State, took: Duration) {
    match state {
        State::Running(_) => {}
        State::Done(receipt) => {
            id.span().in_scope(|| tracing::info!(%site, "{}", receipt.presence.status));
            counts.succeeded(site, receipt, took);
        }
        State::Failed(failure) => {
            id.span().in_scope(|| tracing::warn!(%site, "failed: {failure}"));
            counts.failed(site, failure);
        }
    }
}
