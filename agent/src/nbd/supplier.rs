//! Runs one transfer for an export: through the tracker, or from depots.

use std::time::Duration;

use blockferry_common::net::Pacer;
use blockferry_depot::DepotPlanner;
use blockferry_engine::Transfer;
use blockferry_host::task::Blocking;
use blockferry_model::{
    delivery::{Destination, Effort, Job, Order, Route},
    failure::{Failure, Kind, Result},
    manifest::Outline,
    release::Release,
};
use blockferry_proto::{deliver_event::Event, status};

use crate::{
    agent::Agent,
    depots::{Depots, Wanted},
    export::SiteForm,
    retry::Patience,
    transfer::Delivery,
};

pub(crate) enum Supplier {
    /// With the releases that have let the image in, if the site checks any.
    Tracker(Option<Vec<Release>>),
    Depots(Depots, Box<Wanted>),
}

impl Supplier {
    /// A uuid is only a part of the seal that a release names.
    pub(super) async fn admit(&self, agent: &Agent, outline: &Outline) -> Result<()> {
        let mut releases = match self {
            Self::Tracker(None) => return Ok(()),
            Self::Tracker(Some(releases)) => releases.clone(),
            Self::Depots(_, wanted) => wanted.releases.clone(),
        };
        let (image, seal) = (outline.image(), outline.seal()?);
        releases.retain(|release| (release.statement.seal, release.statement.size) == (seal, outline.size()));
        agent.library.releases.blocking(move |policy| policy.admit(image, &releases)).await
    }

    /// Ends once the library has the whole image, or when it is `stopped`.
    pub(super) async fn run(
        &self,
        agent: &Agent,
        order: Order,
        transfer: (&Transfer, SiteForm),
        stopped: impl Future<Output = Failure>,
    ) -> Result<()> {
        let Self::Depots(depots, wanted) = self else {
            return through_the_tracker(agent, order, transfer, stopped).await;
        };
        // A patch can only be taken whole.
        let planner = DepotPlanner::new(
            depots.all.clone(),
            agent.library.clone(),
            Order { effort: Effort::Fast, ..order },
        );
        let brought = tokio::select! {
            claim = agent.receiver.run(order, transfer.0, transfer.1, &planner) => claim.map(drop),
            failure = stopped => Err(failure),
        };
        planner.warnings().into_iter().for_each(|warning| agent.library.directory.warn_once(warning));
        brought?;
        agent.receiver.pull(depots, Wanted::clone(wanted), order, drop).await.map(drop)
    }

    /// Has the site's daemon, if there is one, run its `--on-available` command for an image that an export has made available.
    pub(super) async fn hand_over(&self, agent: &Agent, order: Order) -> Result<()> {
        if order.stage || agent.is_alone || !agent.library.locks.blocking(|locks| locks.is_served()).await? {
            return Ok(());
        }
        let delivery = Delivery {
            tracker: agent.registrar.tracker(),
            ends: Some((&agent.sender, &agent.receiver, &agent.registrar)),
            order,
            route: Route { caller: Some(agent.library.name().clone()), destination: Destination::Caller },
            pacer: &Pacer::default(),
            patience: &Patience::new(Duration::ZERO),
        };
        delivery.follow(|_, _, _| {}).await.map(drop)
    }

    /// An image that was published for this site alone is only a patch, so that is staged before anything is served.
    pub(super) async fn prepare(&self, agent: &Agent, failure: Failure) -> Result<()> {
        let Self::Depots(depots, wanted) = self else { return Err(failure) };
        for depot in &depots.all {
            if depot
                .entry(wanted.image)
                .await
                .is_ok_and(|entry| entry.is_some_and(|entry| !entry.is_for_all()))
            {
                let order = Order { stage: true, ..Order::of(wanted.image) };
                return agent.receiver.pull(depots, Wanted::clone(wanted), order, drop).await.map(drop);
            }
        }
        Err(failure)
    }
}

/// A tracker of the first release gives the job to the library's daemon, if there is one. That fetches it all.
async fn through_the_tracker(
    agent: &Agent,
    order: Order,
    transfer: (&Transfer, SiteForm),
    stopped: impl Future<Output = Failure>,
) -> Result<()> {
    let route = Route { caller: Some(agent.library.name().clone()), destination: Destination::CallerItself };
    let mut events = agent.registrar.tracker().deliver(order, &route).await?;
    while let Some(event) = status::next(&mut events).await? {
        match event.event {
            Some(Event::Job(job)) => {
                if let Ok(Job::Receive(id, _)) = job.try_into() {
                    // Nobody would read them.
                    drop(events);
                    return agent.receiver.receive_until(id, order, transfer, false, stopped).await;
                }
            }
            Some(Event::Receipt(_)) => return Ok(()),
            _ => {}
        }
    }
    Err(Kind::Interrupted.because("the tracker stopped during the transfer"))
}
