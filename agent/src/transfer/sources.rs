//! The tracker as a transfer's planner, and the tracker's depots for what no live site can send.

use std::{sync::OnceLock, time::Duration};

use async_trait::async_trait;
use blockferry_depot::{DepotPlanner, Location, Traffic};
use blockferry_engine::{Planner, Supply};
use blockferry_host::queue::Turn;
use blockferry_library::Library;
use blockferry_model::{
    delivery::{Order, Receipt},
    failure::{Kind, Result},
    ids::ImageId,
    plan::{Exclusions, Overlap, Plan, Source},
};
use blockferry_peer::{TrackerPlanner, client::Tracker};

use crate::depots::Depots;

/// Whoever ordered the transfer has a `--retry-for` of their own.
const RETRY_FOR: Duration = Duration::from_secs(30);

pub(super) struct Sources<'a> {
    live: TrackerPlanner<'a>,
    tracker: &'a Tracker,
    library: &'a Library,
    order: Order,
    depots: OnceLock<(DepotPlanner, Traffic)>,
}

impl<'a> Sources<'a> {
    pub(super) fn new(
        live: TrackerPlanner<'a>,
        tracker: &'a Tracker,
        library: &'a Library,
        order: Order,
    ) -> Self {
        Self { live, tracker, library, order, depots: OnceLock::new() }
    }

    /// Adds what only the sources know.
    pub(super) fn complete(&self, mut receipt: Receipt) -> Receipt {
        receipt.wire = self.live.wire();
        if let Some((planner, traffic)) = self.depots.get() {
            receipt.wire += traffic.read.bytes();
            receipt.warnings.extend(planner.warnings());
        }
        receipt
    }

    async fn depots(&self) -> Result<Option<&DepotPlanner>> {
        if self.depots.get().is_none() {
            let locations = self
                .tracker
                .depots()
                .await?
                .iter()
                .map(|text| text.parse())
                .collect::<Result<Vec<Location>>>()?;
            if !locations.is_empty() {
                let Depots { all, traffic } = Depots::open(&locations, RETRY_FOR, self.order.limit)?;
                self.depots
                    .get_or_init(|| (DepotPlanner::new(all, self.library.clone(), self.order), traffic));
            }
        }
        Ok(self.depots.get().map(|(planner, _)| planner))
    }
}

#[async_trait]
impl Planner for Sources<'_> {
    async fn overlap(&self, others: &[ImageId]) -> Result<Overlap> {
        self.live.overlap(others).await
    }

    async fn plan(&self, exclusions: &Exclusions, turn: &mut Turn<'_>) -> Result<Plan> {
        let shortfall = match self.live.plan(exclusions, turn).await {
            Err(failure) if failure.kind == Kind::Unreachable => failure,
            planned => return planned,
        };
        let Some(depots) = self.depots().await? else { return Err(shortfall) };
        depots.plan(exclusions, turn).await.map_err(|failure| {
            let kind = if failure.kind == Kind::NotFound { shortfall.kind } else { failure.kind };
            kind.because(format!("{shortfall}. No depot stands in: {failure}"))
        })
    }

    async fn supply(&self, plan: &Plan, source: &Source) -> Result<Box<dyn Supply>> {
        match self.depots.get().filter(|(depots, _)| depots.supplies(source)) {
            Some((depots, _)) => depots.supply(plan, source).await,
            None => self.live.supply(plan, source).await,
        }
    }
}
