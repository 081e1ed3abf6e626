//! Runs one plan: fetching, copying, checking and syncing side by side, then repairs, then publication.

use std::{
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use blockferry_host::{fault, task::blocking};
use blockferry_model::{
    block::{Extent, Position, bytes_in},
    delivery::{Order, Progress},
    failure::{Failure, Kind, OnFile, Result},
    ids::{LibraryId, TransferId},
    image::Status,
    plan::{Plan, Source},
    runs::Runs,
    units::size,
};
use blockferry_proto::request::Mode;
use futures::future::try_join_all;
use rangemap::RangeSet;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;

use super::{
    Ledger,
    assembly::Assembly,
    fetch::{Fault, Fetcher, Inflow},
    loss::{Loss, settle},
    placing::place_all,
    prepare::prepare,
};
use crate::{
    agent::Agent,
    library::{Holders, Incoming},
    link::{self, LinkName},
};

/// How long a source has to dial us.
const LINK_TIMEOUT: Duration = Duration::from_secs(15);
/// Syncing as we go bounds what a power cut loses, and leaves little for the end.
const SYNC_EVERY: Duration = Duration::from_millis(50);

pub(super) struct Attempt<'a> {
    pub(super) agent: &'a Agent,
    /// None for a plan with no sources.
    pub(super) transfer: Option<TransferId>,
    pub(super) order: Order,
    pub(super) plan: Arc<Plan>,
    pub(super) ledger: &'a Arc<Ledger>,
    pub(super) first: bool,
}

impl Attempt<'_> {
    /// Publishes the image, or returns the sources that were lost on the way.
    pub(super) async fn run(&self, holders: Holders, incoming: &Incoming) -> Result<Vec<Loss>> {
        let (plan, stage, incoming) = (self.plan.clone(), self.order.stage, incoming.clone());
        tracing::debug!("planned");
        let (assembly, outstanding) = self
            .agent
            .with_library(move |library| prepare(library, &plan, stage, holders, &incoming))
            .await?;
        self.open_account(&outstanding);
        let inflow = Inflow {
            assembly: Arc::new(assembly),
            outstanding: watch::Sender::new(outstanding),
            pace: watch::Sender::new(None),
            compression: self.order.compression,
            ledger: self.ledger.clone(),
        };
        let (over, assembly) = (CancellationToken::new(), inflow.assembly.clone());
        let work = async {
            let _over = over.drop_guard_ref();
            self.fill(&inflow).await
        };
        let (lost, ()) = tokio::try_join!(work, keep_syncing(assembly, &over))?;
        if !lost.is_empty() {
            return Ok(lost);
        }

        let assembly = Arc::into_inner(inflow.assembly).expect("all work on the assembly has been awaited");
        let (plan, ledger) = (self.plan.clone(), self.ledger.clone());
        self.agent
            .with_library(move |library| {
                tracing::debug!("placed");
                let proven = assembly.prove(plan.checksum)?;
                ledger.set_status(Status::Verified);
                fault::point("receive.verified").on("write", proven.target.path())?;
                if stage {
                    library.publish_staged(
                        &proven.target,
                        &proven.recipe,
                        proven.manifest,
                        plan.description.clone(),
                    )
                } else {
                    library.publish_image(
                        &proven.target,
                        plan.size,
                        proven.manifest,
                        plan.description.clone(),
                    )
                }
            })
            .await?;
        Ok(Vec::new())
    }

    fn open_account(&self, outstanding: &RangeSet<Position>) {
        let (plan, missing) = (&self.plan, self.plan.missing_bytes());
        let arrived = missing
            - outstanding
                .iter()
                .map(|range| Extent::from(range.clone()).bytes_within(plan.size))
                .sum::<u64>();
        let data = plan.data();
        self.ledger.progress.send_replace(Progress {
            status: Status::InProgress,
            data,
            missing,
            arrived,
            checked: 0,
        });
        let mut receipt = self.ledger.receipt.lock();
        receipt.missing = missing;
        if self.first {
            receipt.resumed = arrived;
        }
    }

    /// Gets every span to hold, unless a source is lost.
    async fn fill(&self, inflow: &Inflow) -> Result<Vec<Loss>> {
        let wants = |source: &Source| -> Runs {
            inflow
                .outstanding
                .borrow()
                .iter()
                .flat_map(|range| source.sends.within(range.clone().into()))
                .collect()
        };
        let parts: Vec<_> = self
            .plan
            .sources
            .iter()
            .map(|source| (source, wants(source)))
            .filter(|part| !part.1.is_empty())
            .collect();
        let sending = AtomicUsize::new(parts.len());
        let share_limit = |links| inflow.pace.send_replace(self.order.limit.map(|limit| limit.share(links)));
        share_limit(parts.len());

        let given_up = CancellationToken::new();
        let fetch_all = async {
            let (sending, share_limit) = (&sending, &share_limit);
            let fetches = parts.iter().map(|(source, wants)| async move {
                let fetched = async {
                    let mut fetcher = self.link(source).await?;
                    fetcher.fetch_part(self.agent, inflow, &self.plan, source, wants).await.map(|()| fetcher)
                };
                let outcome = settle(source, fetched.await)?;
                share_limit(sending.fetch_sub(1, Relaxed) - 1);
                Result::<_>::Ok(outcome.map(|fetcher| (source.library, fetcher)))
            });
            let outcomes = try_join_all(fetches.collect::<Vec<_>>()).await?;
            if outcomes.iter().all(Result::is_ok) {
                self.ledger.set_status(Status::Complete);
                tracing::debug!("complete");
                blocking(|| fault::point("receive.complete"))
                    .await
                    .on("write", inflow.assembly.target.path())?;
            } else {
                given_up.cancel();
            }
            Ok(outcomes)
        };
        let (outcomes, failed) = tokio::try_join!(fetch_all, place_all(inflow, &given_up))?;
        let (mut fetchers, mut lost) = (Vec::new(), Vec::new());
        for outcome in outcomes {
            match outcome {
                Ok(fetcher) => fetchers.push(fetcher),
                Err(loss) => lost.push(loss),
            }
        }
        if lost.is_empty() && !failed.is_empty() {
            lost.extend(self.repair(inflow, failed, fetchers).await?);
        }
        Ok(lost)
    }

    /// Fetches failed spans again, by position, from a source that holds this very image.
    async fn repair(
        &self,
        inflow: &Inflow,
        failed: Vec<usize>,
        mut fetchers: Vec<(LibraryId, Fetcher)>,
    ) -> Result<Option<Loss>> {
        let (assembly, plan) = (inflow.assembly.clone(), &self.plan);
        let wants: Runs = failed.iter().map(|&span| assembly.whole(span)).collect();
        let reused = wants.iter().flat_map(|run| plan.reused.within(run.extent())).collect();
        let holders = assembly.origins.holders.clone();
        let warnings = self.agent.with_library(move |library| library.blame(&holders, reused)).await?;
        let blamed: String = warnings.iter().map(|warning| format!("; {warning}")).collect();
        warnings.into_iter().for_each(|warning| self.ledger.warn(warning.message));
        let Some(source) = plan.sources.iter().find(|source| source.holds_image) else {
            if let Some(unread) = assembly.unread.lock().take() {
                return Err(unread.during(&plan.site));
            }
            return Err(Kind::Verification.because(format!(
                "{} of {} failed verification at {}, and no site that holds the image is at hand to send it again{blamed}",
                size(bytes_in(wants.blocks())),
                plan.image,
                plan.site
            )));
        };
        wants.iter().for_each(|run| assembly.target.prepare_repair(run.extent()));
        inflow.pace.send_replace(self.order.limit);
        let repaired = async {
            let linked = fetchers.iter().position(|(library, _)| *library == source.library);
            let mut fetcher = match linked {
                Some(index) => fetchers.swap_remove(index).1,
                None => self.link(source).await?,
            };
            fetcher.fetch_plainly(inflow, &wants, Mode::Checked).await?;
            if !blocking(move || assembly.place_repaired(&failed)).await.map_err(Fault::Here)?.is_empty() {
                return Err(Kind::Verification
                    .because(format!("what it sent of {} fails its seals, twice", plan.image))
                    .into());
            }
            self.ledger.receipt.lock().repaired +=
                wants.iter().map(|run| run.extent().bytes_within(plan.size)).sum::<u64>();
            Ok(())
        };
        Ok(settle(source, repaired.await)?.err())
    }

    /// Takes the first link that either end manages to dial.
    async fn link(&self, source: &Source) -> Result<Fetcher, Fault> {
        let unreachable = || Kind::Unreachable.because("neither end can reach the other");
        let (transfer, destination) = (self.transfer.ok_or_else(unreachable)?, self.agent.library.name().id);
        let name = LinkName { transfer, attempt: self.plan.attempt, source: source.library, destination };
        let mut refusal = None;
        let dialled = async {
            let dialled = link::dial_source(self.agent, name, source.address.as_ref()?).await;
            let not_dialled = |failure: Failure| {
                tracing::info!("cannot dial {}: {failure}", source.site);
                refusal = Some(failure).filter(|failure| failure.kind == Kind::Denied);
            };
            dialled.map_err(not_dialled).ok()
        };
        let accepted =
            async { tokio::time::timeout(LINK_TIMEOUT, self.agent.inbox.as_ref()?.take(name)).await.ok() };
        let link = tokio::select! {
            Some(link) = dialled => link,
            Some(link) = accepted => link,
            else => return Err(refusal.unwrap_or_else(unreachable).into()),
        };
        self.ledger.meters.lock().extend(link.meter.clone());
        Ok(Fetcher::new(link))
    }
}

/// A failed sync must end the attempt: the kernel reports it once, and the next would seem to succeed.
async fn keep_syncing(assembly: Arc<Assembly>, over: &CancellationToken) -> Result<()> {
    while over.run_until_cancelled(tokio::time::sleep(SYNC_EVERY)).await.is_some() {
        let assembly = assembly.clone();
        blocking(move || assembly.target.sync()).await?;
    }
    Ok(())
}
