//! The standing rules by which a daemon looks after its library: what to keep, how much room to use, and when to verify.

use std::{collections::BTreeSet, convert::Infallible, time::Duration};

use blockferry_host::task::Blocking;
use blockferry_library::Library;
use blockferry_model::{
    capacity::parse_size,
    chore::{Chore, Fate, Item},
    failure::{Kind, Result},
    ids::ImageId,
    names::TagName,
    time::Timestamp,
    units::size,
};
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use crate::{agent::Agent, chores};

const NOTE: &str = "verified.json";
const PRUNE_EVERY: Duration = Duration::from_secs(60);
/// How many images of each of a depot's tags a follower keeps, unless it is told.
const KEPT_OF_FOLLOWED: usize = 3;

#[derive(Clone, clap::Args)]
#[command(next_help_heading = "Looking after the library")]
pub(crate) struct Rules {
    /// Keep pruning, as `agent prune --keep N` does [default: never; with no tracker, 3, and only of the tags that it follows]
    #[arg(long, value_name = "N", value_parser = clap::value_parser!(u32).range(1..))]
    keep: Option<u32>,

    /// While the library's disks take more than this, remove the oldest that `agent prune --keep 1` would
    #[arg(long, value_name = "SIZE", value_parser = parse_size)]
    room: Option<u64>,

    /// Read all files again this often, as `agent verify` does
    #[arg(long, value_name = "DURATION", value_parser = parse_period)]
    verify_every: Option<Duration>,
}

pub(super) fn parse_period(text: &str) -> Result<Duration> {
    let period = humantime::parse_duration(text).ok().filter(|period| *period >= Duration::from_millis(100));
    period.ok_or_else(|| Kind::Usage.because("write a time of at least 100ms, such as 30s, 5m or 7d"))
}

#[derive(Serialize, Deserialize)]
struct Verified {
    at: Timestamp,
}

impl Rules {
    /// `arrived` tells of a new image, or a link that has moved.
    pub(super) async fn run(
        &self,
        agent: &Agent,
        follows: &BTreeSet<TagName>,
        arrived: &Notify,
    ) -> Infallible {
        let prune = async {
            loop {
                if let Err(failure) = self.prune(agent, follows).await {
                    agent.library.directory.warn_once(format!("cannot prune: {failure}"));
                }
                let _ = tokio::time::timeout(PRUNE_EVERY, arrived.notified()).await;
            }
        };
        tokio::select! {
            never = prune => never,
            never = self.keep_verifying(agent) => never,
        }
    }

    async fn prune(&self, agent: &Agent, follows: &BTreeSet<TagName>) -> Result<()> {
        if let Some(keep) = self.keep.map(|keep| keep as usize).or(agent.is_alone.then_some(KEPT_OF_FOLLOWED))
        {
            let images = oldest_first(agent, keep, follows).await?;
            remove(agent, images.into_iter().collect(), keep).await?;
        }
        let Some(room) = self.room else { return Ok(()) };
        let is_over = async || {
            Result::<_>::Ok(agent.library.blocking(|library| library.directory.room_taken()).await? > room)
        };
        if !is_over().await? {
            return Ok(());
        }
        for image in oldest_first(agent, 1, follows).await? {
            remove(agent, [image].into(), 1).await?;
            if !is_over().await? {
                return Ok(());
            }
        }
        let warning = format!(
            "the library takes more than its --room of {}, and all that it holds is needed",
            size(room)
        );
        agent.library.directory.warn_once(warning);
        Ok(())
    }

    /// The last time is remembered, so that restarts neither put it off nor bring it forward.
    async fn keep_verifying(&self, agent: &Agent) -> Infallible {
        let Some(every) = self.verify_every else { return std::future::pending().await };
        let noted = agent.library.blocking(|library| library.directory.note::<Verified>(NOTE)).await;
        let mut last =
            noted.ok().flatten().map_or_else(Timestamp::now, |noted| noted.at.min(Timestamp::now()));
        loop {
            if let Err(failure) = agent
                .library
                .blocking(move |library| library.directory.set_note(NOTE, Some(&Verified { at: last })))
                .await
            {
                agent
                    .library
                    .directory
                    .warn_once(format!("cannot note when the library was verified: {failure}"));
            }
            tokio::time::sleep((last + every).since(Timestamp::now())).await;
            let outcome = chores::perform(agent, Chore::Verify(None), Duration::ZERO).await;
            for Item { image, fate, .. } in outcome.iter().flat_map(|outcome| &outcome.items) {
                match fate {
                    Fate::Done => {}
                    Fate::Differs(how) => tracing::warn!(%image, "withdrawn: {how}"),
                    Fate::Left(why) => tracing::warn!(%image, "could not be checked: {why}"),
                }
            }
            match outcome {
                Ok(outcome) => tracing::info!(files = outcome.items.len(), "verified"),
                Err(failure) => tracing::warn!("cannot verify the library: {failure}"),
            }
            last = Timestamp::now();
        }
    }
}

/// What it can do without. With no tracker, that is only what came under the tags that it follows.
async fn oldest_first(agent: &Agent, keep: usize, follows: &BTreeSet<TagName>) -> Result<Vec<ImageId>> {
    let (images, only) = (agent.remover().expendable(keep).await?, agent.is_alone.then(|| follows.clone()));
    let choose = move |library: &Library| {
        let mut records = Vec::from_iter(library.records.inventory()?.records);
        records.retain(|(image, record)| {
            let is_its_own =
                only.as_ref().is_none_or(|tags| record.taken_as.keys().any(|tag| tags.contains(tag)));
            images.contains(image) && !record.pinned && is_its_own
        });
        records.sort_by_key(|(_, record)| record.added);
        Ok(records.into_iter().map(|(image, _)| image).collect())
    };
    agent.library.blocking(choose).await
}

async fn remove(agent: &Agent, images: BTreeSet<ImageId>, keep: usize) -> Result<()> {
    if !images.is_empty() {
        let items = chores::prune(agent, images, keep, false, PRUNE_EVERY).await?.items;
        items
            .iter()
            .filter(|item| item.fate == Fate::Done)
            .for_each(|item| tracing::info!(image = %item.image, "pruned"));
    }
    Ok(())
}
