//! `agent pull`, and what `agent push` shares with it: ordering transfers and following them.

use std::{
    collections::BTreeMap,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Instant,
};

use blockferry_common::net::Pacer;
use blockferry_depot::DepotPlanner;
use blockferry_host::task::Blocking;
use blockferry_model::{
    delivery::{Destination, Effort, Level, Order, Rate, Route},
    failure::Result,
    ids::ImageId,
    plan::Exclusions,
};
use futures::future::{join_all, try_join_all};

use super::{
    Session,
    progress::Display,
    summary::{self, Background, Examined, Summary},
};
use crate::{agent::Agent, transfer::Delivery, trust::TrustOptions};

/// Make an image available at this site, from every live site that holds its blocks, or from a depot
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  agent pull web:stable --limit 50Mbit\n  agent pull web:stable --depot https://cdn.example/disks"
)]
pub(super) struct Pull {
    /// A uuid, a prefix of one, a name or a tag
    image: String,
    #[command(flatten)]
    transfer: TransferOptions,
    #[command(flatten)]
    trust: TrustOptions,
}

#[derive(clap::Args, Default)]
pub(super) struct TransferOptions {
    /// Only keep the missing blocks there, so that the image is reconstitutable
    #[arg(long)]
    stage: bool,

    /// Print the plan, and move no blocks
    #[arg(long)]
    pub(super) dry_run: bool,

    /// Use at most this much of the link in all, such as 50Mbit, 5MB or 5MiB/s
    #[arg(long, value_name = "RATE")]
    pub(super) limit: Option<Rate>,

    /// A zstd level from 1 to 19, or 0 for none [default: follow the link]
    #[arg(long, value_name = "LEVEL")]
    compression: Option<Level>,

    /// How hard to work for fewer bytes: `auto` aims at the earliest finish, `fast` spares the processor, and
    /// `smallest` is for links that are slow or paid by the byte
    #[arg(long, value_name = "EFFORT", default_value = "auto")]
    pub(super) effort: Effort,
}

impl Pull {
    pub(super) async fn run(self, session: &Session) -> Result<()> {
        session.warn_of_mistaken_site("to bring an image there, use `agent push --to`").await?;
        let (began, agent, here) = (Instant::now(), session.agent()?, vec![Destination::Caller]);
        self.trust.policy()?.into_iter().for_each(|policy| agent.library.releases.insist_on(policy));
        if session.is_alone() {
            return self.pull_from_depots(session, &agent, began).await;
        }
        session.patience.persist(|| agent.registrar.sync()).await?;
        let image = session
            .patience
            .persist(|| session.resolve_at(Some(&agent), &self.image, Some(&agent.library.name().site)))
            .await?;
        session.patience.persist(|| self.check_release(&agent, image)).await?;
        if self.transfer.dry_run {
            return preview(session, Some(&agent), image, here, Examined::default()).await;
        }
        let summary = self.transfer.deliver(session, Some(&agent), image, here, &Pacer::default()).await;
        summary.print(session, began, summary.outcome())
    }

    async fn pull_from_depots(&self, session: &Session, agent: &Agent, began: Instant) -> Result<()> {
        let (depots, site) = (session.open_depots(self.transfer.limit)?, &agent.library.name().site);
        let wanted = depots.resolve(&agent.library, &self.image).await?;
        let order = self.transfer.order(wanted.image);
        if self.transfer.dry_run {
            let plan = DepotPlanner::new(depots.all, agent.library.clone(), order)
                .make_plan(&Exclusions::default())
                .await?;
            let held = agent.library.blocking(|library| library.records.inventory()).await?;
            let background = Background {
                descriptions: held
                    .records
                    .iter()
                    .map(|(&image, record)| (image, record.description.clone()))
                    .collect(),
                sites: held
                    .holdings
                    .get(&order.image)
                    .map(|holding| (site.clone(), holding.presence()))
                    .into_iter()
                    .collect(),
                wire: depots.traffic.read.bytes(),
            };
            return summary::print_plans(session, &[plan], background, Examined::default());
        }
        let display = Display::default();
        let receipt =
            agent.receiver.pull(&depots, wanted, order, |progress| display.transfer(site, progress)).await?;
        drop(display);
        let (receipts, requests) = ([(site.clone(), receipt)].into(), Some(depots.traffic.requests()));
        Summary { receipts, requests, ..Summary::of(order.image) }.print(session, began, Ok(()))
    }

    /// A daemon that shares the library may check less than this command was told to.
    async fn check_release(&self, agent: &Agent, image: ImageId) -> Result<()> {
        agent.registrar.vouch_for(&self.image, image).await?;
        agent.registrar.admit(image, agent.registrar.offered(image).await?).await
    }
}

/// Has this site's daemon give an image that is already here to its `--on-available` command.
pub(super) async fn hand_over(session: &Session, agent: &Agent, image: ImageId) -> Result<()> {
    let (options, pacer) = (TransferOptions::default(), Pacer::default());
    options.deliver(session, Some(agent), image, vec![Destination::Caller], &pacer).await.outcome()
}

fn routes(agent: Option<&Agent>, destinations: Vec<Destination>) -> Vec<Route> {
    let caller = agent.map(|agent| agent.library.name());
    destinations.into_iter().map(|destination| Route { caller: caller.cloned(), destination }).collect()
}

/// Prints the plans, and moves nothing.
pub(super) async fn preview(
    session: &Session,
    agent: Option<&Agent>,
    image: ImageId,
    destinations: Vec<Destination>,
    examined: Examined,
) -> Result<()> {
    let (routes, none) = (routes(agent, destinations), Exclusions::default());
    let plans =
        try_join_all(routes.iter().map(|route| session.tracker.preview(image, route, false, &none))).await?;
    let mut descriptions = BTreeMap::new();
    for plan in &plans {
        for holder in plan.sources.iter().flat_map(|source| source.sends.files()).chain(plan.reused.files()) {
            descriptions.insert(holder, session.tracker.image(&holder.to_string()).await?.description);
        }
    }
    let sites = session.tracker.image(&image.to_string()).await?.sites;
    summary::print_plans(
        session,
        &plans,
        Background { descriptions, sites, wire: session.meter.bytes() },
        examined,
    )
}

impl TransferOptions {
    /// Those of a command that has none of its own.
    pub(super) fn staging() -> Self {
        Self { stage: true, dry_run: false, limit: None, compression: None, effort: Effort::Auto }
    }

    fn order(&self, image: ImageId) -> Order {
        Order {
            stage: self.stage,
            limit: self.limit,
            compression: self.compression,
            effort: self.effort,
            ..Order::of(image)
        }
    }

    /// Delivers the image to every destination, side by side. One's failure does not stop the others.
    pub(super) async fn deliver(
        &self,
        session: &Session,
        agent: Option<&Agent>,
        image: ImageId,
        destinations: Vec<Destination>,
        pacer: &Pacer,
    ) -> Summary {
        let routes = routes(agent, destinations);
        let limit = self.limit.map(|limit| limit.share(routes.len()));
        let (order, display) = (Order { limit, ..self.order(image) }, &Display::default());
        let deliveries = routes.into_iter().map(|route| async move {
            let delivery = Delivery {
                tracker: &session.tracker,
                ends: agent.map(|agent| (&agent.sender, &*agent.receiver, &agent.registrar)),
                order,
                route,
                pacer,
                patience: &session.patience,
            };
            let again = AtomicBool::new(false);
            let attempt = || async {
                // The tracker may have come back with less than it had.
                if let Some(agent) = agent.filter(|_| again.swap(true, Relaxed)) {
                    agent.registrar.sync().await?;
                }
                delivery
                    .follow(
                        |site, progress, in_hook| {
                            if in_hook { display.hook(site) } else { display.transfer(site, progress) }
                        },
                    )
                    .await
            };
            session.patience.persist(attempt).await.map_err(|failure| (delivery.route.destination, failure))
        });
        let mut summary = Summary::of(image);
        for outcome in join_all(deliveries).await {
            match outcome {
                Ok((site, receipt)) => drop(summary.receipts.insert(site, receipt)),
                Err(failed) => summary.failures.push(failed),
            }
        }
        summary
    }
}
