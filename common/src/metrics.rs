//! What both daemons tell Prometheus.
//!
//! Only counts of events are kept. Every gauge is read at the scrape, so none can go stale.

use std::time::Duration;

use axum::{
    http::header::CONTENT_TYPE,
    response::{IntoResponse, Response},
};
use blockferry_model::{
    delivery::Receipt,
    failure::{Failure, Kind},
    image::Status,
    names::SiteName,
};
use prometheus_client::{
    encoding::text,
    metrics::{
        counter::{ConstCounter, Counter},
        family::Family,
        gauge::{ConstGauge, Gauge},
        histogram::{Histogram, exponential_buckets},
    },
    registry::Registry,
};

use crate::net;

type Label = (&'static str, String);

fn at(site: &SiteName) -> Label {
    ("site", site.to_string())
}

/// The transfers that have ended, by destination. Clones count together.
#[derive(Clone)]
pub struct Transfers {
    outcomes: Family<[Label; 2], Counter>,
    durations: Family<[Label; 1], Histogram>,
    reused: Family<[Label; 1], Counter>,
    sent: Family<[Label; 1], Counter>,
    repaired: Family<[Label; 1], Counter>,
}

impl Default for Transfers {
    fn default() -> Self {
        Self {
            outcomes: Family::default(),
            // From a quarter of a second to four and a half hours.
            durations: Family::new_with_constructor(|| Histogram::new(exponential_buckets(0.25, 2.0, 17))),
            reused: Family::default(),
            sent: Family::default(),
            repaired: Family::default(),
        }
    }
}

impl Transfers {
    pub fn succeeded(&self, site: &SiteName, receipt: &Receipt, took: Duration) {
        self.outcome(site, receipt.presence.status.to_string()).inc();
        let site = &[at(site)];
        self.durations.get_or_create(site).observe(took.as_secs_f64());
        self.reused.get_or_create(site).inc_by(receipt.data.saturating_sub(receipt.missing));
        self.sent.get_or_create(site).inc_by(receipt.missing);
        self.repaired.get_or_create(site).inc_by(receipt.repaired);
    }

    pub fn failed(&self, site: &SiteName, failure: &Failure) {
        self.outcome(site, failure.kind.name().into()).inc();
    }

    fn outcome(&self, site: &SiteName, outcome: String) -> Counter {
        self.outcomes.get_or_create_owned(&[at(site), ("outcome", outcome)])
    }

    /// Prometheus sees no increase in a series that begins at 1, so a site's all begin at 0.
    fn begin(&self, site: &SiteName) {
        let successes = [Status::Available, Status::Reconstitutable].map(|status| status.to_string());
        for outcome in successes.into_iter().chain(Kind::all().map(|kind| kind.name().into())) {
            self.outcome(site, outcome);
        }
        self.durations.get_or_create_owned(&[at(site)]);
        for family in [&self.reused, &self.sent, &self.repaired] {
            family.get_or_create_owned(&[at(site)]);
        }
    }
}

/// The answer to one scrape.
pub struct Scrape(Registry);

impl Scrape {
    /// Begins with what both daemons have. `sites` are the destinations that `transfers` may yet count.
    pub fn new<'a>(
        daemon: &str,
        transfers: &Transfers,
        sites: impl IntoIterator<Item = &'a SiteName>,
    ) -> Self {
        sites.into_iter().for_each(|site| transfers.begin(site));
        let Transfers { outcomes, durations, reused, sent, repaired } = transfers.clone();
        let mut registry = Registry::with_prefix(format!("blockferry_{daemon}"));
        registry.register("transfers", "Transfers that have ended", outcomes);
        registry.register("transfer_duration_seconds", "How long successful transfers took", durations);
        registry.register("reused_bytes", "Data that the destination already had", reused);
        registry.register("sent_bytes", "Data that the destination lacked, before compression", sent);
        registry.register("repaired_bytes", "Data that failed its seal and was fetched again", repaired);
        let traffic = net::traffic();
        let (received, transmitted) = (ConstCounter::new(traffic.received), ConstCounter::new(traffic.sent));
        registry.register("network_receive_bytes", "All that this process has read from sockets", received);
        registry.register("network_transmit_bytes", "All that it has written to sockets", transmitted);
        Self(registry)
    }

    pub fn gauge(&mut self, name: &str, help: &str, value: u64) {
        self.0.register(name, help, ConstGauge::new(value as f64));
    }

    pub fn gauge_by_site<'a>(
        &mut self,
        name: &str,
        help: &str,
        values: impl IntoIterator<Item = (&'a SiteName, u64)>,
    ) {
        let family = Family::<[Label; 1], Gauge>::default();
        for (site, value) in values {
            family.get_or_create(&[at(site)]).set(value.try_into().unwrap_or(i64::MAX));
        }
        self.0.register(name, help, family);
    }
}

impl IntoResponse for Scrape {
    fn into_response(self) -> Response {
        let mut body = String::new();
        text::encode(&mut body, &self.0).expect("a string takes any text");
        ([(CONTENT_TYPE, "application/openmetrics-text; version=1.0.0; charset=utf-8")], body).into_response()
    }
}
