//! What a daemon keeps telling its tracker.

use std::{sync::Arc, time::Duration};

use blockferry_host::task::Blocking;
use blockferry_library::Directory;
use blockferry_model::{release::MOST_REFUSALS, report::Report};
use blockferry_peer::Followed;
use blockferry_proto::Heartbeat;
use futures::{Stream, StreamExt, stream};
use tokio::{sync::watch, time::timeout};

use super::capacity::CapacityOptions;

const EVERY: Duration = Duration::from_secs(5);

/// News goes at once. The report goes in the first, and then only when it has changed.
pub(super) fn with_news(
    bare: Heartbeat,
    followed: watch::Receiver<Followed>,
    mut reports: watch::Receiver<Report>,
) -> impl Stream<Item = Heartbeat> {
    reports.mark_changed();
    stream::unfold((followed, reports, bare), |(mut followed, mut reports, bare)| async move {
        let has_report = tokio::select! {
            biased;
            changed = reports.changed() => changed.map(|()| true).ok()?,
            changed = timeout(EVERY, followed.changed()) => changed.unwrap_or(Ok(())).map(|()| false).ok()?,
        };
        let report = has_report.then(|| reports.borrow_and_update().clone().into());
        let Followed { revision: tags_revision, refusals } = followed.borrow_and_update().clone();
        let mut refusals = Vec::from_iter(refusals);
        refusals.sort_by_key(|(_, refusal)| !refusal.firm);
        let refusals = refusals
            .into_iter()
            .take(MOST_REFUSALS)
            .map(|(tag, refusal)| (tag.to_string(), refusal.into()))
            .collect();
        Some((Heartbeat { tags_revision, refusals, report, ..bare.clone() }, (followed, reports, bare)))
    })
}

pub(super) fn with_room(
    heartbeats: impl Stream<Item = Heartbeat>,
    directory: Arc<Directory>,
    capacity: CapacityOptions,
) -> impl Stream<Item = Heartbeat> {
    heartbeats.then(move |heartbeat| {
        let capacity = capacity.clone();
        let free = directory.blocking(move |directory| capacity.measure(&directory.images()));
        async move { Heartbeat { capacity: free.await.ok().map(Into::into), ..heartbeat } }
    })
}
