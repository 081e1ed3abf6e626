//! Runs one plan. In each round it fetches, copies, checks and syncs side by side, and then repairs. When every span has
//! passed, it publishes.

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering::Relaxed},
    },
    time::Duration,
};

use blockferry_host::fault;
use blockferry_library::{Holders, Incoming, Library};
use blockferry_model::{
    block::{Extent, Position, bytes_in, count},
    delivery::Order,
    failure::{Kind, OnFile, Result},
    ids::LibraryId,
    image::Status,
    manifest::Outline,
    plan::{Plan, Source},
    runs::Runs,
    units::size,
};
use futures::future::try_join_all;
use parking_lot::Mutex;
use rangemap::RangeSet;
use tokio::{sync::watch, time::Instant};
use tokio_util::sync::CancellationToken;

use crate::{
    assembly::Assembly,
    bases,
    demands::{Demands, Priority},
    fetch::Inflow,
    ledger::Ledger,
    loss::{Loss, Setback, settle},
    placing::place_all,
    planner::Planner,
    prepare::prepare,
    stride::{Round, Stride},
    supply::{Bases, Mode, Supply},
    workers::Workers,
};

/// Syncing as we go bounds what a power cut loses, and leaves little for the end.
const SYNC_AFTER: Duration = Duration::from_millis(50);

pub(crate) struct Attempt<'a> {
    pub(crate) library: &'a Library,
    pub(crate) workers: &'a Workers,
    /// None for a plan with no sources.
    pub(crate) planner: Option<&'a dyn Planner>,
    pub(crate) order: Order,
    pub(crate) is_thrifty: bool,
    pub(crate) plan: Arc<Plan>,
    pub(crate) demands: &'a Demands,
    pub(crate) ledger: &'a Arc<Ledger>,
}

/// The supplies that have been reached, which later rounds use again.
type Supplies = BTreeMap<LibraryId, Reached>;

struct Reached {
    supply: Box<dyn Supply>,
    /// For background rounds, which would each open them anew.
    bases: Option<Bases>,
}

impl Attempt<'_> {
    /// Publishes the image, or returns the sources that were lost on the way.
    pub(crate) async fn run(&self, holders: Holders, incoming: &Incoming) -> Result<Vec<Loss>> {
        tracing::debug!("planned");
        let (library, plan, order, incoming) = (
            self.library.clone(),
            self.plan.clone(),
            (self.order, self.demands.is_plain_push()),
            incoming.clone(),
        );
        let (assembly, outstanding) =
            self.workers.run(move || prepare(&library, &plan, order, holders, &incoming)).await?;
        if self
            .demands
            .seal
            .get()
            .is_some_and(|&seal| assembly.outline.seal().is_ok_and(|planned| planned != seal))
        {
            return Err(Outline::disproved(self.plan.image));
        }
        let to_come: u64 =
            outstanding.iter().map(|range| Extent::from(range.clone()).bytes_within(self.plan.size)).sum();
        let missing = self.plan.missing_bytes();
        self.ledger.begin(self.plan.data(), missing, missing - to_come);
        let inflow = Inflow {
            assembly: Arc::new(assembly),
            outstanding: watch::Sender::new(outstanding),
            pace: watch::Sender::new(None),
            compression: self.order.compression,
            is_thrifty: self.is_thrifty,
            shortest_wait: Mutex::new(Duration::MAX),
            ledger: self.ledger,
            workers: self.workers,
        };

        self.demands.serve_from(Some(inflow.assembly.clone()));
        let over = CancellationToken::new();
        let work = async {
            let _over = over.drop_guard_ref();
            self.fill(&inflow).await
        };
        let (lost, ()) = tokio::try_join!(work, self.keep_syncing(&inflow.assembly, &over))?;
        if !lost.is_empty() {
            self.demands.serve_from(None);
            return Ok(lost);
        }
        tracing::debug!("placed");
        self.publish(inflow.assembly).await.map(|()| lost)
    }

    /// Goes from round to round until every span has passed, unless a source is lost.
    async fn fill(&self, inflow: &Inflow<'_>) -> Result<Vec<Loss>> {
        let (assembly, mut supplies, mut stride) = (&inflow.assembly, Supplies::new(), Stride::FIRST);
        while !assembly.is_whole() {
            let ((priority, spans), given_up) =
                (self.demands.next_round(assembly, stride).await, CancellationToken::new());
            let wanted =
                RangeSet::from_iter(inflow.outstanding.borrow().intersection(&assembly.awaited(&spans)));
            let (began, hurries) = (Instant::now(), self.demands.hurries());
            let fetching = self.fetch_all(inflow, &wanted, priority, &mut supplies, &given_up);
            let (mut lost, failed) =
                tokio::try_join!(fetching, place_all(inflow, spans, self.demands, &given_up))?;
            if priority != Priority::Background {
                stride = stride.after_a_miss();
            } else if !wanted.is_empty() && lost.is_empty() {
                stride = stride.after(Round {
                    fetched: count(&wanted),
                    took: began.elapsed(),
                    wait: *inflow.shortest_wait.lock(),
                    kept_a_reader_waiting: self.demands.hurries() > hurries,
                });
            }
            if lost.is_empty() && !failed.is_empty() {
                lost.extend(self.repair(inflow, failed, &mut supplies).await?);
                self.demands.serve_from(Some(assembly.clone()));
            }
            if !lost.is_empty() && !assembly.is_whole() {
                return Ok(lost);
            }
        }
        Ok(Vec::new())
    }

    /// Asks all sources at once for their parts of the `wanted` blocks. If one is lost, the round is `given_up`.
    async fn fetch_all(
        &self,
        inflow: &Inflow<'_>,
        wanted: &RangeSet<Position>,
        priority: Priority,
        supplies: &mut Supplies,
        given_up: &CancellationToken,
    ) -> Result<Vec<Loss>> {
        let part_of = |source: &Source| {
            Runs::from_iter(wanted.iter().flat_map(|range| source.sends.within(range.clone().into())))
        };
        let parts = self.plan.sources.iter().map(|source| (source, part_of(source)));
        let parts = Vec::from_iter(parts.filter(|(_, part)| !part.is_empty()));
        let sending = &AtomicUsize::new(parts.len());
        let share_limit = |among| inflow.pace.send_replace(self.order.limit.map(|limit| limit.share(among)));
        share_limit(parts.len());

        let mut fetches = Vec::new();
        for (source, part) in &parts {
            let reached = supplies.remove(&source.library);
            fetches.push(async move {
                let fetched = async {
                    let mut reached = self.reach(source, reached).await?;
                    let mode = self.mode(source, priority, &inflow.assembly, &mut reached.bases).await;
                    let in_all = (priority != Priority::Normal).then(|| source.sends.blocks());
                    inflow.fetch(&mut *reached.supply, part, mode, in_all).await.map(|()| reached)
                };
                let outcome = settle(source, fetched.await)?;
                share_limit(sending.fetch_sub(1, Relaxed) - 1);
                Result::<_>::Ok(outcome.map(|supply| (source.library, supply)))
            });
        }
        let mut lost = Vec::new();
        for outcome in try_join_all(fetches).await? {
            match outcome {
                Ok((source, supply)) => drop(supplies.insert(source, supply)),
                Err(loss) => lost.push(loss),
            }
        }
        if !lost.is_empty() {
            given_up.cancel();
        } else if inflow.outstanding.borrow().is_empty() {
            self.ledger.set_status(Status::Complete);
            tracing::debug!("complete");
            self.workers
                .run(|| fault::point("receive.complete"))
                .await
                .on("write", inflow.assembly.target.path())?;
        }
        Ok(lost)
    }

    async fn reach(&self, source: &Source, reached: Option<Reached>) -> Result<Reached> {
        match (reached, self.planner) {
            (Some(reached), _) => Ok(reached),
            (None, Some(planner)) => {
                Ok(Reached { supply: planner.supply(&self.plan, source).await?, bases: None })
            }
            (None, None) => Err(Kind::Unreachable.because("a local plan has no sources")),
        }
    }

    /// A reader waits for no search. Parcels and offers take a study of the whole change, which no short round repays.
    async fn mode(
        &self,
        source: &Source,
        priority: Priority,
        assembly: &Arc<Assembly>,
        kept: &mut Option<Bases>,
    ) -> Mode {
        match (priority, &*kept) {
            (Priority::Urgent, _) => Mode::Plain,
            (Priority::Normal, _) => Mode::Patched(self.bases(source, assembly).await),
            (Priority::Background, Some(bases)) => Mode::Patched(bases.clone()),
            (Priority::Background, None) => {
                let references = self.bases(source, assembly).await.references;
                Mode::Patched(kept.insert(Bases { references, ..Bases::default() }).clone())
            }
        }
    }

    async fn bases(&self, source: &Source, assembly: &Arc<Assembly>) -> Bases {
        let (lender, plan, order) = (self.library.lender.clone(), self.plan.clone(), self.order);
        let (source, assembly) = (source.clone(), assembly.clone());
        self.workers.run(move || bases::open(&lender, &plan, &source, order, assembly)).await
    }

    /// Fetches failed spans again, by position, from a source that holds this very image.
    async fn repair(
        &self,
        inflow: &Inflow<'_>,
        failed: Vec<usize>,
        supplies: &mut Supplies,
    ) -> Result<Option<Loss>> {
        let (assembly, plan) = (inflow.assembly.clone(), &self.plan);
        let wanted: Runs = failed.iter().map(|&span| assembly.whole(span)).collect();
        let reused = wanted.iter().flat_map(|run| plan.reused.within(run.extent())).collect();
        let (checks, holders) = (self.library.checks.clone(), assembly.ingredients.holders.clone());
        let blamed = self.workers.run(move || checks.blame(&holders, reused)).await?;
        let reasons: String = blamed.iter().map(|blamed| format!("; {}", blamed.failure)).collect();
        blamed.into_iter().for_each(|blamed| self.ledger.blame(blamed));
        let Some(source) = plan.sources.iter().find(|source| source.holds_image) else {
            if let Some(unread) = assembly.unread.lock().take() {
                return Err(unread.during(&plan.site));
            }
            return Err(Kind::Verification.because(format!(
                "{} of {} failed verification at {}, and no site that holds the image is at hand to send it again{reasons}",
                size(bytes_in(wanted.blocks())),
                plan.image,
                plan.site
            )));
        };
        wanted.iter().for_each(|run| assembly.target.prepare_repair(run.extent()));
        inflow.pace.send_replace(self.order.limit);
        let repaired = async {
            let mut reached = self.reach(source, supplies.remove(&source.library)).await?;
            inflow.fetch(&mut *reached.supply, &wanted, Mode::Checked, None).await?;
            if !self
                .workers
                .run(move || assembly.place_repaired(&failed))
                .await
                .map_err(Setback::Here)?
                .is_empty()
            {
                return Err(Kind::Verification
                    .because(format!("what it sent of {} fails its seals, twice", plan.image))
                    .into());
            }
            self.ledger.repaired(wanted.iter().map(|run| run.extent().bytes_within(plan.size)).sum());
            supplies.insert(source.library, reached);
            Ok(())
        };
        Ok(settle(source, repaired.await)?.err())
    }

    /// A failed sync must end the attempt: the kernel reports it once, and the next would seem to succeed.
    async fn keep_syncing(&self, assembly: &Arc<Assembly>, over: &CancellationToken) -> Result<()> {
        let due = || async {
            assembly.written.notified().await;
            tokio::time::sleep(SYNC_AFTER).await;
        };
        while over.run_until_cancelled(due()).await.is_some() {
            let assembly = assembly.clone();
            self.workers.run(move || assembly.target.sync()).await?;
        }
        Ok(())
    }

    async fn publish(&self, assembly: Arc<Assembly>) -> Result<()> {
        let (publication, plan, ledger) =
            (self.library.publication.clone(), self.plan.clone(), self.ledger.clone());
        let publish = move || {
            let (manifest, target, description) =
                (assembly.prove(plan.checksum)?, &assembly.target, plan.description.clone());
            ledger.set_status(Status::Verified);
            fault::point("receive.verified").on("write", target.path())?;
            match assembly.recipe() {
                Some(recipe) => publication.staged(target, &recipe, manifest, description),
                None => publication.image(target, plan.size, manifest, description),
            }
        };
        self.workers.run(publish).await
    }
}
