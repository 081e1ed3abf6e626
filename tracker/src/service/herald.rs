//! Tells the log, the metrics and the webhooks what this process sees happen.

use std::time::Duration;

use blockferry_common::{cli::failure_json, metrics::Transfers};
use blockferry_model::{failure::Kind, ids::TransferId};
use serde_json::json;

use super::webhooks::Webhooks;
use crate::{
    catalog::rows::{State, Transfer},
    fleet::rollout::Rollout,
};

#[derive(Clone)]
pub(super) struct Herald {
    pub(super) counts: Transfers,
    pub(super) webhooks: Webhooks,
}

impl Herald {
    /// Does nothing unless the transfer has ended.
    pub(super) fn transfer(&self, id: TransferId, transfer: &Transfer, took: Duration) {
        let (site, image) = (&transfer.destination.site, transfer.order.image);
        let mut event = json!({"transfer": id.to_string(), "site": site, "image": image});
        match &transfer.state {
            State::Running(_) => {}
            State::Done(receipt) => {
                id.span().in_scope(|| tracing::info!(%site, "{}", receipt.presence.status));
                self.counts.succeeded(site, receipt, took);
                event["status"] = receipt.presence.status.to_string().into();
                event["seconds"] = took.as_secs_f64().into();
                event["bytes"] =
                    json!({"size": receipt.size, "data": receipt.data, "missing": receipt.missing});
                self.webhooks.post("transfer.done", event);
            }
            // An export ends its transfer whenever it has enough, and begins another by itself.
            State::Failed(failure) if transfer.is_on_demand() && failure.kind == Kind::Interrupted => {}
            State::Failed(failure) => {
                id.span().in_scope(|| tracing::warn!(%site, "failed: {failure}"));
                self.counts.failed(site, failure);
                event["error"] = failure_json(failure);
                self.webhooks.post("transfer.failed", event);
            }
        }
    }

    /// For one that has begun, or has come to another stage.
    pub(super) fn rollout(&self, rollout: &Rollout) {
        let (part, state) = (&rollout.parts[0], &rollout.state);
        let (stage, wave, remark) =
            (state.stage.name(), state.wave + 1, state.remark.trim_start_matches("; "));
        tracing::info!(image = %part.image, by = rollout.by, wave, remark, "the roll-out of {} is {stage}", part.tag);
        let parts = rollout.parts.iter().map(|part| json!({"tag": part.tag, "image": part.image}));
        let event = json!({
            "rollout": rollout.id.to_string(), "tag": part.tag, "image": part.image, "parts": Vec::from_iter(parts), "by": rollout.by,
            "wave": wave, "waves": rollout.waves.len(), "sites": rollout.current_wave(), "remark": remark,
        });
        self.webhooks.post(&format!("rollout.{stage}"), event);
    }
}
