//! What a site's daemon tells those who watch it: its health and its metrics.

use std::{sync::Arc, time::Duration};

use axum::{
    Router,
    extract::{Request, State},
    routing::get,
};
use blockferry_common::{
    metrics::{Scrape, Transfers},
    net::{Guard, Identity, Keyring, Right, http, http::Refusal},
};
use blockferry_host::task::Blocking;
use blockferry_library::Records;
use blockferry_model::{
    failure::{Kind, Result},
    holding::Holding,
    names::SiteName,
};
use blockferry_peer::client::Tracker;
use blockferry_proto::{CheckPeerRequest, status::failure_of};
use futures::{StreamExt, stream::BoxStream};
use tokio::sync::watch;
use tonic::{Response, Status};
use tonic_health::pb::{
    HealthCheckRequest, HealthCheckResponse, health_check_response::ServingStatus, health_server::Health,
};

/// Metrics matter most when the tracker is away, so a scrape waits for it no longer than this.
const ASK_FOR: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub(crate) struct Monitor {
    pub(super) site: SiteName,
    pub(super) records: Arc<Records>,
    /// None for a site that follows depots.
    pub(super) tracker: Option<Tracker>,
    pub(super) transfers: Transfers,
    pub(super) keyring: Option<Keyring>,
    /// Whether the daemon's line to the tracker is up, or its last look at its depots went well.
    pub(super) attended: watch::Receiver<bool>,
}

impl Monitor {
    pub(crate) fn router(self, insecure: bool) -> Router {
        let metrics = async move |State(monitor): State<Self>, request: Request| -> Result<_, Refusal> {
            http::admit(&monitor.guard(), &request, insecure).await?;
            Ok(monitor.scrape().await?)
        };
        let health = async |State(monitor): State<Self>| match *monitor.attended.borrow() {
            true => Ok("ok\n"),
            false if monitor.tracker.is_none() => {
                Err(Refusal(Kind::Interrupted.because("a tag could not be followed")))
            }
            false => Err(Refusal(Kind::Interrupted.because("not connected to the tracker"))),
        };
        Router::new()
            .route("/metrics", get(metrics))
            .route("/health", get(health))
            .fallback(async || Refusal(Kind::NotFound.because("an agent serves only /metrics and /health")))
            .with_state(self)
    }

    /// A link's grant is asked for anyway, and says whether its caller has been revoked.
    pub(crate) fn guard(&self) -> Guard {
        let monitor = self.clone();
        Guard::new(move |identity, right| {
            let monitor = monitor.clone();
            async move { if right == Right::Read { monitor.check_standing(identity).await } else { Ok(()) } }
        })
    }

    /// Only the tracker knows of revocations, and one that cannot be reached revokes nothing.
    async fn check_standing(&self, identity: Identity) -> Result<()> {
        identity.check_expiry()?;
        let Some(tracker) = &self.tracker else { return Ok(()) };
        let (mut calls, peer) = (tracker.calls(), identity.to_string());
        match tokio::time::timeout(ASK_FOR, calls.check_peer(CheckPeerRequest { peer })).await {
            Ok(Err(status)) => Some(failure_of(status)).filter(|failure| failure.kind == Kind::Denied),
            _ => None,
        }
        .map_or(Ok(()), Err)
    }

    async fn scrape(&self) -> Result<Scrape> {
        let holdings = self.records.blocking(|records| records.inventory()).await?.holdings;
        let suspect = holdings.values().filter(|holding| **holding == Holding::Suspect).count() as u64;
        let mut scrape = Scrape::new("agent", &self.transfers, [&self.site]);
        scrape.gauge(
            "connected",
            "Whether the line to the tracker is up, or the depots' tags are followed",
            (*self.attended.borrow()).into(),
        );
        scrape.gauge("images", "Images that are available or staged", holdings.len() as u64 - suspect);
        scrape.gauge("suspect_images", "Images whose files have changed or vanished", suspect);
        if let Some(keyring) = &self.keyring {
            scrape.gauge(
                "credentials_expiry_timestamp_seconds",
                "When the site's credentials end",
                keyring.current().identity.expires.0 / 1000,
            );
        }
        Ok(scrape)
    }
}

fn serving(attended: bool) -> HealthCheckResponse {
    let status = if attended { ServingStatus::Serving } else { ServingStatus::NotServing };
    HealthCheckResponse { status: status.into() }
}

#[tonic::async_trait]
impl Health for Monitor {
    type WatchStream = BoxStream<'static, Result<HealthCheckResponse, Status>>;

    async fn check(
        &self,
        _: tonic::Request<HealthCheckRequest>,
    ) -> Result<Response<HealthCheckResponse>, Status> {
        Ok(Response::new(serving(*self.attended.borrow())))
    }

    async fn watch(
        &self,
        _: tonic::Request<HealthCheckRequest>,
    ) -> Result<Response<Self::WatchStream>, Status> {
        let changes =
            futures::stream::unfold((self.attended.clone(), true), async |(mut attended, first)| {
                if !first {
                    attended.changed().await.ok()?;
                }
                let now = *attended.borrow_and_update();
                Some((Ok(serving(now)), (attended, false)))
            });
        Ok(Response::new(changes.boxed()))
    }
}
