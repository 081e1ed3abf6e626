//! `agent push` and `agent pull`.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::Path,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Instant,
};

use blockferry_common::{
    capacity::{Capacity, Needs},
    delivery::{Destination, Level, Order, Rate, Route},
    failure::{Kind, OnFile, Result},
    holding::Holding,
    ids::ImageId,
    image::Description,
    names::{SiteName, TagName},
    net::Pacer,
};
use futures::future::{join_all, try_join_all};

use super::{
    Session,
    add::{AddOptions, is_standard_input},
    progress::Display,
    summary::{self, Summary},
};
use crate::{
    agent::Agent,
    client::{Exclusions, Move},
    deliver::Delivery,
};

/// Make an image available at other sites, sending only what they lack
///
/// On a machine that does not hold the image, the sites that do are told to send it.
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  agent push web-2.img\n  agent push web:staging --to paris --to tokyo --tag web:stable"
)]
pub(super) struct Push {
    /// An image, or a disk to add first: a file, a block device, or - for standard input
    #[arg(value_name = "IMAGE|FILE")]
    image: std::ffi::OsString,

    /// Where to; may be repeated. `best` is the site that `tracker place` ranks first, and makes --label a
    /// label that the site must have [default: the tracker's own site]
    #[arg(long, value_name = "SITE")]
    to: Vec<SiteName>,

    /// Move this tag to the image once it is in place everywhere; may be repeated
    #[arg(long = "tag", value_name = "TAG")]
    tags: Vec<TagName>,

    #[command(flatten)]
    transfer: TransferOptions,
    #[command(flatten)]
    add: AddOptions,
    #[command(flatten)]
    needs: Needs,
}

/// Make an image available at this site, from every live site that holds its blocks
#[derive(clap::Args)]
#[command(after_help = "Example:\n  agent pull web:stable --limit 50Mbit")]
pub(super) struct Pull {
    /// A uuid, a prefix of one, a name or a tag
    image: String,
    #[command(flatten)]
    transfer: TransferOptions,
}

#[derive(clap::Args, Default)]
struct TransferOptions {
    /// Only keep the missing blocks there, so that the image is reconstitutable
    #[arg(long)]
    stage: bool,

    /// Print the plan, and move no blocks
    #[arg(long)]
    dry_run: bool,

    /// Use at most this much of the link in all, such as 50Mbit, 5MB or 5MiB/s
    #[arg(long, value_name = "RATE")]
    limit: Option<Rate>,

    /// A zstd level from 1 to 19, or 0 for none [default: follow the link]
    #[arg(long, value_name = "LEVEL")]
    compression: Option<Level>,
}

impl Push {
    pub(super) async fn run(mut self, session: &Session) -> Result<()> {
        let needs = self.take_needs()?;
        self.check_site(session).await?;
        let (began, pacer, path) = (Instant::now(), Pacer::new(self.transfer.limit), Path::new(&self.image));
        // Credentials that may not move a tag should not find that out after the transfer.
        for tag in self.tags.iter().filter(|_| session.dialer.credentials().is_some()) {
            session.tracker.check_may_move(tag).await?;
        }
        let (agent, image) = if self.names_a_file(session).await {
            if !is_standard_input(path) {
                path.metadata().on("read", path)?;
            }
            let agent = session.agent()?;
            let image = self.add.add(session, &agent, path, &pacer).await?.image;
            (Some(agent), image)
        } else {
            let agent = session.synced_agent().await?;
            let image = session.resolve(agent.as_ref(), &self.image.to_string_lossy()).await?;
            self.refresh(agent.as_ref(), image, &pacer).await?;
            (agent, image)
        };
        session.patience.made_contact();
        let held = match &agent {
            Some(agent) => {
                agent
                    .with_library(move |library| Ok(library.lease(image).ok().zip(library.holding(image)?)))
                    .await?
            }
            None => None,
        };

        if let Some(needs) = needs {
            self.to.push(session.patience.persist(|| session.tracker.best_site(image, needs.clone())).await?);
        }
        let mut destinations: Vec<_> =
            BTreeSet::from_iter(self.to).into_iter().map(Destination::Site).collect();
        if destinations.is_empty() {
            destinations.push(Destination::Default);
        }
        if self.transfer.dry_run {
            return preview(session, agent.as_ref(), image, destinations).await;
        }
        let prepare = |tag| session.tracker.prepare_move(tag, Some(image), None, session.author());
        let moves: Vec<_> = self.tags.iter().map(prepare).collect();
        session.patience.persist(|| try_join_all(moves.iter().map(Move::announce))).await?;
        let mut summary = tokio::select! {
            summary = self.transfer.deliver(session, agent.as_ref(), image, destinations, &pacer) => summary,
            never = Move::keep_announcing(&moves) => match never {},
        };
        for (_, failure) in &mut summary.failures {
            if let (Some(agent), Kind::Verification) = (&agent, failure.kind) {
                // Our own file may have lost its status.
                let _ = agent.sync().await;
            }
            if let (Some((_, Holding::Suspect)), Kind::Unreachable) = (&held, failure.kind) {
                *failure = Kind::Verification.because(format!(
                    "the file of {image} has changed or vanished since it was added; push the file itself"
                ));
            }
        }
        let outcome = match summary.outcome() {
            Ok(()) => move_tags(session, agent.as_ref(), &moves, &mut summary).await,
            failed => failed,
        };
        join_all(moves[summary.tags.len()..].iter().map(Move::abandon)).await;
        summary.print(session, began, outcome)
    }

    /// `--site paris` reads as if it said where to push.
    async fn check_site(&self, session: &Session) -> Result<()> {
        let mistaken = if self.to.is_empty() { session.mistaken_site().await? } else { None };
        let Some(site) = mistaken.filter(|site| !site.is_default).map(|site| site.name) else {
            return session.warn_of_mistaken_site("--to says where to push").await;
        };
        Err(Kind::Usage.because(format!(
            "--site names this machine's library, which is not the one that {site} serves; to push there, give --to {site}"
        )))
    }

    /// A file comes before an image of the same name, and an image before a directory.
    async fn names_a_file(&self, session: &Session) -> bool {
        let path = Path::new(&self.image);
        if is_standard_input(path)
            || self.image.as_encoded_bytes().contains(&b'/')
            || self.add.input.are_given()
        {
            return true;
        }
        if path.is_dir() {
            let image = session.tracker.image(&self.image.to_string_lossy()).await;
            return image.is_err_and(|failure| failure.kind == Kind::NotFound);
        }
        path.exists()
    }

    /// With `--to best`, takes that and the filters out of the other options.
    fn take_needs(&mut self) -> Result<Option<Capacity>> {
        if self.to.extract_if(.., |site| site.as_str() == "best").count() > 0 {
            return self.needs.with_labels(&std::mem::take(&mut self.add.labels)).map(Some);
        }
        if self.needs.any() {
            return Err(
                Kind::Usage.because("--cpus, --memory and --disk choose a site, so they need --to best")
            );
        }
        Ok(None)
    }

    /// For an image that was added earlier: reads its file again if that was touched, and adds names and labels.
    async fn refresh(&self, agent: Option<&Agent>, image: ImageId, pacer: &Pacer) -> Result<()> {
        let description = self.add.description();
        let described = description != Description::default();
        let holding = match agent {
            Some(agent) => agent.with_library(move |library| library.holding(image)).await?,
            None => None,
        };
        match (agent, holding) {
            (Some(agent), Some(holding)) if described || !holding.is_sound() => {
                let refresh = move |library: &crate::Library| {
                    library.clear_suspicion(image)?;
                    library.update(image, |record| record.description.merge(description))
                };
                agent.with_library(refresh).await?;
                agent.tracker.announce(&agent.library, image, pacer).await
            }
            (_, None) if described => {
                Err(Kind::Usage.because("--name and --label need an image that this site holds"))
            }
            _ => Ok(()),
        }
    }
}

impl Pull {
    pub(super) async fn run(self, session: &Session) -> Result<()> {
        session.warn_of_mistaken_site("to bring an image there, use `agent push --to`").await?;
        let (began, agent, here) = (Instant::now(), session.agent()?, vec![Destination::Caller]);
        session.patience.persist(|| agent.sync()).await?;
        let image = session.patience.persist(|| session.resolve(Some(&agent), &self.image)).await?;
        if self.transfer.dry_run {
            return preview(session, Some(&agent), image, here).await;
        }
        let summary = self.transfer.deliver(session, Some(&agent), image, here, &Pacer::default()).await;
        summary.print(session, began, summary.outcome())
    }
}

async fn move_tags(
    session: &Session,
    agent: Option<&Agent>,
    moves: &[Move],
    summary: &mut Summary,
) -> Result<()> {
    for step in moves {
        summary.tags.push(session.patience.persist(|| step.make()).await?);
    }
    match agent.filter(|_| !moves.is_empty()) {
        Some(agent) => session.patience.persist(|| agent.sync()).await.map(drop),
        None => Ok(()),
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
async fn preview(
    session: &Session,
    agent: Option<&Agent>,
    image: ImageId,
    destinations: Vec<Destination>,
) -> Result<()> {
    let (routes, none) = (routes(agent, destinations), Exclusions::default());
    let plans =
        try_join_all(routes.iter().map(|route| session.tracker.preview(image, route, false, &none))).await?;
    summary::print_plans(session, image, &plans).await
}

impl TransferOptions {
    /// Delivers the image to every destination, side by side. One's failure does not stop the others.
    async fn deliver(
        &self,
        session: &Session,
        agent: Option<&Agent>,
        image: ImageId,
        destinations: Vec<Destination>,
        pacer: &Pacer,
    ) -> Summary {
        let routes = routes(agent, destinations);
        let limit = self.limit.map(|limit| limit.share(routes.len()));
        let (order, display) =
            (Order { image, stage: self.stage, limit, compression: self.compression }, &Display::default());
        let deliveries = routes.into_iter().map(|route| async move {
            let delivery = Delivery {
                tracker: &session.tracker,
                agent,
                order,
                route,
                pacer,
                patience: &session.patience,
            };
            let again = AtomicBool::new(false);
            let attempt = || async {
                // The tracker may have come back with less than it had.
                if let Some(agent) = agent.filter(|_| again.swap(true, Relaxed)) {
                    agent.sync().await?;
                }
                delivery.follow(|site, progress| display.transfer(site, progress)).await
            };
            session.patience.persist(attempt).await.map_err(|failure| (delivery.route.destination, failure))
        });
        let mut summary =
            Summary { image, receipts: BTreeMap::new(), failures: Vec::new(), tags: Vec::new() };
        for outcome in join_all(deliveries).await {
            match outcome {
                Ok((site, receipt)) => drop(summary.receipts.insert(site, receipt)),
                Err(failed) => summary.failures.push(failed),
            }
        }
        summary
    }
}
