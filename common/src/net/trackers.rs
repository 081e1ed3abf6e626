//! Chooses among trackers that share a catalog.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use blockferry_model::{
    address::Url,
    failure::{Kind, Result},
};
use blockferry_proto::status::failure_of;
use futures::{StreamExt, stream::FuturesUnordered};
use tonic::Code;
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};

use super::{CONNECT_TIMEOUT, Channel};

/// How long a tracker may take to answer before the next is asked too.
const HEAD_START: Duration = Duration::from_secs(1);

/// Clones share one choice, so that all of a process's connections go to the same tracker.
#[derive(Clone)]
pub(super) struct Trackers(Arc<Choice>);

struct Choice {
    urls: Vec<Url>,
    current: AtomicUsize,
    made: AtomicBool,
}

impl Trackers {
    pub(super) fn new(first: Url, spares: Vec<Url>) -> Self {
        let urls = [vec![first], spares].concat();
        Self(Arc::new(Choice { urls, current: AtomicUsize::new(0), made: AtomicBool::new(false) }))
    }

    pub(super) fn current(&self) -> &Url {
        &self.0.urls[self.0.current.load(Relaxed)]
    }

    /// Finds one that serves, beginning with the current one. That is done at first, and `again` after a failure.
    /// A socket that opens is not enough: its tracker may hang, or have lost its database.
    /// One that may not `ask` takes the first tracker that answers at all.
    pub(super) async fn choose(
        &self,
        again: bool,
        ask: bool,
        connect: impl Fn(&Url) -> Channel + Sync,
    ) -> Result<()> {
        let Choice { urls, current, made } = &*self.0;
        if urls.len() == 1 || (made.load(Relaxed) && !again) {
            return Ok(());
        }
        let (before, connect) = (current.load(Relaxed), &connect);
        let (mut unasked, mut asked) = ((before..urls.len()).chain(0..before), FuturesUnordered::new());
        let mut failures = Vec::new();
        while failures.len() < urls.len() {
            asked.extend(
                unasked.next().map(|index| async move {
                    (index, probe(&urls[index], connect(&urls[index]), ask).await)
                }),
            );
            match tokio::time::timeout(HEAD_START, asked.next()).await {
                Ok(Some((index, Ok(())))) => {
                    let moved = current.swap(index, Relaxed) != index;
                    if made.swap(true, Relaxed) && moved {
                        tracing::warn!("moving to the tracker at {}", urls[index]);
                    }
                    return Ok(());
                }
                Ok(Some((index, Err(failure)))) => failures.push((index, failure)),
                _ => {}
            }
        }
        made.store(false, Relaxed);
        failures.sort_by_key(|(index, _)| *index);
        if let Some((_, denied)) = failures.iter().find(|(_, failure)| failure.kind == Kind::Denied) {
            return Err(denied.clone());
        }
        let causes: Vec<_> = failures.into_iter().map(|(_, failure)| failure.message).collect();
        Err(Kind::Interrupted.because(format!(
            "none of the trackers serves: {}; check them and their database, and --tracker or FERRY_TRACKER",
            causes.join(", ")
        )))
    }
}

async fn probe(url: &Url, channel: Channel, ask: bool) -> Result<()> {
    let mut health = HealthClient::new(channel);
    let request = HealthCheckRequest { service: blockferry_proto::tracker_server::SERVICE_NAME.into() };
    let unfit = |why| Kind::Interrupted.because(format!("{url} {why}"));
    let reply = match tokio::time::timeout(CONNECT_TIMEOUT, health.check(request)).await {
        Ok(Err(status)) if !ask && status.code() == Code::PermissionDenied => return Ok(()),
        Ok(reply) => reply.map_err(failure_of)?.into_inner(),
        Err(_) => return Err(unfit("does not answer")),
    };
    if reply.status() == ServingStatus::Serving { Ok(()) } else { Err(unfit("has lost its database")) }
}
