//! The tracker, as the engine's planner for one transfer.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering::Relaxed},
};

use async_trait::async_trait;
use blockferry_common::net::Meter;
use blockferry_engine::{Planner, Supply};
use blockferry_host::queue::Turn;
use blockferry_model::{
    failure::Result,
    ids::{ImageId, TransferId},
    plan::{Exclusions, Overlap, Plan, Source},
};
use parking_lot::Mutex;

use crate::{client::Tracker, fetch::Peer, link::Links, registrar::Registrar, spool::Spooling};

pub struct TrackerPlanner<'a> {
    transfer: TransferId,
    registrar: &'a Registrar,
    links: &'a Links,
    /// A connection of its own, so that plans count towards this transfer's bytes.
    tracker: Tracker,
    has_planned: AtomicBool,
    meters: Mutex<Vec<Meter>>,
    /// That of the latest link, which it outlives.
    spooling: Mutex<Option<Arc<Spooling>>>,
}

impl<'a> TrackerPlanner<'a> {
    pub fn new(transfer: TransferId, registrar: &'a Registrar, links: &'a Links) -> Self {
        let meter = Meter::default();
        let tracker = Tracker::connect(links.dialer(), &meter);
        Self {
            transfer,
            registrar,
            links,
            tracker,
            has_planned: AtomicBool::new(false),
            meters: vec![meter].into(),
            spooling: Mutex::default(),
        }
    }

    /// The bytes that have crossed this end's sockets for the transfer, less those that a source counts itself.
    pub fn wire(&self) -> u64 {
        self.meters.lock().iter().map(Meter::bytes).sum()
    }
}

#[async_trait]
impl Planner for TrackerPlanner<'_> {
    async fn overlap(&self, others: &[ImageId]) -> Result<Overlap> {
        // An image may have arrived a moment ago.
        self.registrar.sync().await?;
        self.tracker.overlap(self.transfer, others).await
    }

    async fn plan(&self, exclusions: &Exclusions, turn: &mut Turn<'_>) -> Result<Plan> {
        if !self.has_planned.swap(true, Relaxed) {
            self.registrar.sync().await?;
        }
        self.tracker.plan(self.transfer, exclusions, turn).await
    }

    async fn supply(&self, plan: &Plan, source: &Source) -> Result<Box<dyn Supply>> {
        let link = self.links.with_source(self.transfer, plan.attempt, source).await?;
        self.meters.lock().extend(link.meter.clone());
        let spooling = link.grant.destination_forwards.then(|| Arc::new(self.links.spools.for_plan(plan)));
        self.spooling.lock().clone_from(&spooling);
        Ok(Box::new(Peer::new(link, spooling)))
    }
}
