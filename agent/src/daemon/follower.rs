//! A daemon with no tracker, which keeps its site current with some tags of a depot.

use std::{
    collections::BTreeMap,
    convert::Infallible,
    time::{Duration, Instant},
};

use blockferry_depot::Location;
use blockferry_host::task::Blocking;
use blockferry_model::{
    delivery::{Order, Rate},
    failure::{Failure, Result},
    holding::Holding,
    ids::ImageId,
    names::TagName,
};

use super::{Daemon, rules::parse_period};
use crate::depots::{Depots, Wanted};

/// A directory costs nobody anything to look at.
const EVERY_DIRECTORY: Duration = Duration::from_secs(2);
const EVERY_SERVER: Duration = Duration::from_secs(30);
/// An image that has failed to come, or whose hook has failed, is tried ever less often, down to this.
const LONGEST_PAUSE: Duration = Duration::from_secs(10 * 60);
/// The next look tries again anyway, and by then the tag may have moved on.
const RETRY_FOR: Duration = Duration::from_secs(60);

#[derive(clap::Args)]
#[command(next_help_heading = "Following tags")]
pub(crate) struct FollowOptions {
    /// Fetch what this tag names, keep its path current, and take no other tags; may be repeated
    #[arg(long = "follow", value_name = "TAG")]
    pub(crate) tags: Vec<TagName>,

    /// How often to look at a depot [default: 30s, or 2s for a directory]
    #[arg(long, value_name = "DURATION", value_parser = parse_period, requires = "tags")]
    every: Option<Duration>,

    /// Use at most this much of the link to a depot, such as 50Mbit
    #[arg(long, value_name = "RATE", requires = "tags")]
    limit: Option<Rate>,
}

impl FollowOptions {
    pub(crate) fn are_for_a_depot(&self) -> bool {
        self.every.is_some() || self.limit.is_some()
    }
}

pub(crate) struct Follower<'a> {
    pub(crate) daemon: &'a Daemon,
    pub(crate) depots: &'a [Location],
    pub(crate) options: &'a FollowOptions,
}

/// Why a tag is not followed just now.
struct Trouble {
    failure: Failure,
    /// The image that it is about, how long that is left alone, and from when.
    pause: Option<(ImageId, Duration, Instant)>,
}

impl Follower<'_> {
    /// A depot that is away, or has nothing yet, is waited for.
    pub(crate) async fn run(&self) -> Infallible {
        tokio::select! {
            never = self.keep_following() => never,
            never = self.daemon.look_after_the_library() => never,
        }
    }

    fn every(&self) -> Duration {
        let is_near = self.depots.iter().all(|depot| matches!(depot, Location::Directory(_)));
        self.options.every.unwrap_or(if is_near { EVERY_DIRECTORY } else { EVERY_SERVER })
    }

    async fn keep_following(&self) -> Infallible {
        let (agent, mut troubles) = (&self.daemon.agent, BTreeMap::<&TagName, Trouble>::new());
        // Sites that were started together drift apart.
        let every = self.every().mul_f64(0.9 + f64::from(agent.library.name().id.0.as_bytes()[0]) / 2560.0);
        loop {
            for tag in &self.options.tags {
                let before = troubles.remove(tag);
                let Err(trouble) = self.follow(tag, before.as_ref()).await else { continue };
                if before.is_none_or(|before| before.failure != trouble.failure) {
                    tracing::warn!("not following {tag}: {}; trying again", trouble.failure);
                }
                troubles.insert(tag, trouble);
            }
            self.daemon
                .attended
                .send_if_modified(|is_well| std::mem::replace(is_well, troubles.is_empty()) != *is_well);
            if let Err(failure) = agent.settle().await {
                agent.library.directory.warn_once(format!("cannot look after the tags' paths: {failure}"));
            }
            self.daemon.links.look_now.notify_one();
            tokio::time::sleep(every).await;
        }
    }

    async fn follow(&self, tag: &TagName, before: Option<&Trouble>) -> Result<(), Trouble> {
        let (depots, wanted) = self.look(tag).await.map_err(|failure| Trouble { failure, pause: None })?;
        let image = wanted.image;
        let paused = before.and_then(|before| Some((before, before.pause.filter(|pause| pause.0 == image)?)));
        if let Some((before, (_, pause, since))) = paused
            && since.elapsed() < pause
        {
            return Err(Trouble { failure: before.failure.clone(), pause: before.pause });
        }
        self.take(&depots, wanted).await.map_err(|failure| {
            let pause =
                paused.map_or(self.every(), |(_, (_, pause, _))| pause.saturating_mul(2)).min(LONGEST_PAUSE);
            Trouble { failure, pause: Some((image, pause, Instant::now())) }
        })
    }

    async fn look(&self, tag: &TagName) -> Result<(Depots, Wanted)> {
        let depots = Depots::open(self.depots, RETRY_FOR, self.options.limit)?;
        let tagged = depots.tagged(Some(&self.daemon.agent.library), tag).await?;
        let wanted = tagged.ok_or_else(|| depots.lack(tag.as_str()))?.into();
        Ok((depots, wanted))
    }

    async fn take(&self, depots: &Depots, wanted: Wanted) -> Result<()> {
        let (agent, image, began) = (&self.daemon.agent, wanted.image, Instant::now());
        let was_here = agent.library.blocking(move |library| library.records.holding(image)).await?;
        let (outcome, site) =
            (agent.receiver.pull(depots, wanted, Order::of(image), drop).await, &agent.library.name().site);
        match &outcome {
            Ok(_) if matches!(was_here, Some(Holding::Available { .. })) => {}
            Ok(receipt) => {
                receipt.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
                tracing::info!(%image, missing = receipt.missing, wire = receipt.wire, "{}", receipt.presence.status);
                agent.receiver.transfers.succeeded(site, receipt, began.elapsed());
            }
            Err(failure) => agent.receiver.transfers.failed(site, failure),
        }
        outcome.map(drop)
    }
}
