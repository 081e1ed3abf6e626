//! A transfer, from top to bottom.

use std::{num::NonZero, sync::Arc, time::Duration};

use blockferry_host::queue::Queue;
use blockferry_library::{Holders, Incoming, Library, Lock, Purpose};
use blockferry_model::{
    block::{Buffer, Extent},
    delivery::{Order, Progress, Receipt},
    failure::{Failure, Kind, Result},
    holding::Holding,
    ids::ImageId,
    manifest::Seal,
    plan::{Exclusions, Plan},
    verified::{Miss, Reader},
};
use tokio::sync::watch;

use crate::{
    attempt::Attempt,
    convoy::Convoy,
    demands::{Demands, Priority},
    ledger::Ledger,
    loss::Loss,
    planner::Planner,
    view::View,
    workers::Workers,
};

const CLAIM_EVERY: Duration = Duration::from_millis(50);

/// Runs the transfers into one library.
pub struct Engine {
    library: Library,
    workers: Workers,
    queue: Queue,
    convoy: Convoy,
}

/// One image on its way here. Nothing is fetched until someone asks for it with [`Self::ensure`].
pub struct Transfer {
    order: Order,
    is_thrifty: bool,
    demands: Demands,
    ledger: Arc<Ledger>,
}

/// Keeps other transfers and processes from bringing the image in, for as long as the caller has more to do with it.
pub struct Claim {
    incoming: Incoming,
    /// On an image that was here already, so that no removal takes it now.
    _lease: Option<Lock>,
}

impl Transfer {
    pub fn new(order: Order) -> Self {
        Self { order, is_thrifty: false, demands: Demands::default(), ledger: Arc::new(Ledger::new()) }
    }

    /// Says whether readers would rather wait a little longer than have more bytes sent.
    pub fn thrifty(self, is_thrifty: bool) -> Self {
        Self { is_thrifty, ..self }
    }

    /// Resolves once these blocks are here and verified. The demand stands from this call until the future is dropped,
    /// and is served while [`Engine::run`] runs.
    pub fn ensure(
        &self,
        extents: &[Extent],
        priority: Priority,
    ) -> impl Future<Output = Result<()>> + use<'_> {
        let demand = self.demands.make(extents.into(), priority);
        async { demand.met().await.map(drop) }
    }

    /// Has it refuse a plan for another image with the same uuid.
    pub fn insist_on(&self, seal: Seal) {
        self.demands.seal.get_or_init(|| seal);
    }

    /// Answers the demands of one that will not be run, or not again.
    pub fn abandon(&self, failure: Failure) {
        self.demands.end(Err(failure));
    }

    pub fn progress(&self) -> watch::Receiver<Progress> {
        self.ledger.progress.subscribe()
    }

    /// What it has taken so far. The image's own figures and the bytes on the wire are for the caller to fill in.
    pub fn receipt(&self) -> Receipt {
        self.ledger.receipt()
    }
}

impl Engine {
    /// Beyond `at_once`, transfers wait their turn.
    pub fn new(library: Library, at_once: NonZero<u16>, workers: Workers) -> Self {
        Self { library, workers, queue: Queue::new(at_once), convoy: Convoy::default() }
    }

    /// Brings the whole image: a push or a pull.
    pub async fn bring(&self, transfer: &Transfer, planner: &dyn Planner) -> Result<Claim> {
        let _all = transfer.ensure(&[Extent::ALL], Priority::Normal);
        self.run(transfer, planner).await
    }

    /// Serves a transfer's demands until the image is whole and published. If this fails or is dropped, what has
    /// arrived is kept for the next transfer of that image.
    pub async fn run(&self, transfer: &Transfer, planner: &dyn Planner) -> Result<Claim> {
        let _stopped = Stopped(&transfer.demands);
        let outcome = self.take_in(transfer, planner).await;
        transfer.demands.end(outcome.as_ref().map(drop).map_err(Clone::clone));
        outcome
    }

    /// Ensures some blocks, and gives their bytes.
    pub async fn read(&self, transfer: &Transfer, extent: Extent, priority: Priority) -> Result<Buffer> {
        let (image, assembly) =
            (transfer.order.image, transfer.demands.make(vec![extent], priority).met().await?);
        let read = self.on_library(move |library| match assembly {
            Some(assembly) => Result::<_>::Ok(Reader::new(&assembly.outline, &*assembly).extent(extent)),
            None => {
                let (holders, outline) =
                    (library.lender.open([image])?, library.manifests.open(image)?.outline()?);
                let blocks = holders.spans_of(image, &outline.spans()[outline.vouching_for(extent)])?;
                Ok(Reader::new(&outline, &blocks).extent(extent))
            }
        });
        read.await?.map_err(|miss| match miss {
            Miss::Differs(span) => Kind::Verification
                .because(format!("{image} fails verification at byte {}", span.start.offset())),
            Miss::Unchecked(failure) => failure,
        })
    }

    /// Waits until the image's outline is proved, and gives what is here of it, and will come as it is planned now. The
    /// future resolves when a new plan or a repair calls for another view, or the transfer has failed.
    pub async fn view<'a>(
        &self,
        transfer: &'a Transfer,
    ) -> Result<(View, impl Future<Output = Result<()>> + use<'a>)> {
        let (image, assembly) = (transfer.order.image, transfer.demands.assembly().await?);
        let outdated = transfer.demands.outdate(transfer.demands.edition());
        let open = move |library: &Library| {
            assembly.map_or_else(|| View::held(library, image), |assembly| View::arriving(library, &assembly))
        };
        Ok((self.on_library(open).await?, outdated))
    }

    async fn take_in(&self, transfer: &Transfer, planner: &dyn Planner) -> Result<Claim> {
        let order = transfer.order;
        let mut claim = self.claim(order.image).await?;
        match self.on_library(move |library| find(library, order)).await? {
            Found::InPlace(lease) => claim._lease = lease,
            Found::Lacking => self.fetch(transfer, planner, &claim).await?,
        }
        if order.stage {
            // It may rest on a holder that has lost its status meanwhile.
            self.on_library(move |library| library.checks.detach(order.image)).await?;
        }
        Ok(claim)
    }

    /// Waits until no other process or transfer is bringing the image into this library.
    pub async fn claim(&self, image: ImageId) -> Result<Claim> {
        loop {
            if let Some(incoming) = self.on_library(move |library| library.partials.claim(image)).await? {
                return Ok(Claim { incoming, _lease: None });
            }
            tokio::time::sleep(CLAIM_EVERY).await;
        }
    }

    /// Lets the transfers go first that bring the same blocks, and then takes its turn.
    async fn fetch(&self, transfer: &Transfer, planner: &dyn Planner, claim: &Claim) -> Result<()> {
        let is_push = transfer.demands.is_plain_push();
        let mut ticket = is_push.then(|| self.convoy.join(transfer.order, transfer.progress())).flatten();
        if let Some(ticket) = &mut ticket {
            tokio::select! {
                biased;
                () = ticket.wait_for_shared_blocks(planner) => {}
                () = transfer.demands.turned_urgent() => {}
            }
        }
        let mut turn =
            self.queue.enter().await.map_err(|failure| failure.during(&self.library.name().site))?;
        ticket.iter().for_each(|ticket| ticket.begin());

        // Each plan does without the holders and sources that have failed, until none is left.
        let (mut exclusions, mut losses) = (Exclusions::default(), Vec::<Loss>::new());
        loop {
            let plan = match planner.plan(&exclusions, &mut turn).await {
                Err(failure) if failure.kind == Kind::Unreachable => {
                    return Err(Loss::explain(losses, failure));
                }
                other => Arc::new(other?),
            };
            let (planned, without, ledger) = (plan.clone(), exclusions.clone(), transfer.ledger.clone());
            let open = move |library: &Library| {
                planned.check_for_transfer(&without)?;
                open_holders(library, &planned, &ledger)
            };
            let (holders, unusable) = self.on_library(open).await?;
            if !unusable.is_empty() {
                exclusions.unusable.extend(unusable);
                continue;
            }
            let lost =
                match self.attempt(transfer, Some(planner), plan).run(holders.clone(), &claim.incoming).await
                {
                    // With no source left to repair from, what took the last one away is the better explanation.
                    Err(failure) if failure.kind == Kind::Verification && !losses.is_empty() => {
                        return Err(Loss::explain(losses, failure));
                    }
                    other => other?,
                };
            if lost.is_empty() {
                let ledger = transfer.ledger.clone();
                self.on_library(move |library| tell_of_changed_holders(library, &holders, &ledger)).await;
                return Ok(());
            }
            for loss in lost {
                loss.tell(&transfer.ledger);
                exclusions.lost.push(loss.library);
                losses.push(loss);
            }
        }
    }

    /// Builds an image from a plan that has no sources.
    pub(crate) async fn build(&self, plan: Plan, holders: Holders, claim: &Claim) -> Result<()> {
        let transfer = Transfer::new(Order::of(plan.image));
        let _all = transfer.ensure(&[Extent::ALL], Priority::Normal);
        self.attempt(&transfer, None, plan.into()).run(holders, &claim.incoming).await.map(drop)
    }

    fn attempt<'a>(
        &'a self,
        transfer: &'a Transfer,
        planner: Option<&'a dyn Planner>,
        plan: Arc<Plan>,
    ) -> Attempt<'a> {
        let Transfer { order, is_thrifty, demands, ledger } = transfer;
        Attempt {
            library: &self.library,
            workers: &self.workers,
            planner,
            order: *order,
            is_thrifty: *is_thrifty,
            plan,
            demands,
            ledger,
        }
    }

    pub(crate) fn on_library<T: Send + 'static, F>(&self, work: F) -> impl Future<Output = T> + use<T, F>
    where
        F: FnOnce(&Library) -> T + Send + 'static,
    {
        let library = self.library.clone();
        self.workers.run(move || work(&library))
    }
}

enum Found {
    InPlace(Option<Lock>),
    Lacking,
}

/// Looks whether the library has the image as it was ordered. Taking the lease first waits for a removal that is under
/// way, so an image is never found here and then taken.
fn find(library: &Library, Order { image, stage, .. }: Order) -> Result<Found> {
    let lease = library.locks.lease(image).ok();
    // Why a file could not be checked does not matter here: it is replaced.
    library.checks.clear_suspicion(image)?;
    let in_place = match library.records.holding(image)? {
        Some(Holding::Available { .. }) => true,
        Some(Holding::Staged) => stage && library.checks.can_open_staged(image),
        Some(Holding::Suspect) | None => false,
    };
    Ok(if in_place { Found::InPlace(lease) } else { Found::Lacking })
}

/// Opens the holders that a plan reuses, and names those that cannot be.
fn open_holders(library: &Library, plan: &Plan, ledger: &Ledger) -> Result<(Holders, Vec<ImageId>)> {
    let (mut holders, mut unusable, removal) =
        (Holders::default(), Vec::new(), library.locks.shared(Purpose::Removal)?);
    for image in plan.reused.files() {
        if let Err(failure) = library.lender.add(&mut holders, image, &removal) {
            if !matches!(library.records.get(image), Ok(None)) {
                ledger.warn(format!("image {image} cannot be used at {}: {failure}", library.name().site));
            }
            unusable.push(image);
        }
    }
    Ok((holders, unusable))
}

/// Warns of holders that changed or vanished where no span showed it.
fn tell_of_changed_holders(library: &Library, holders: &Holders, ledger: &Ledger) {
    for (image, path) in holders.image_files().filter(|&(image, _)| !ledger.has_told_of(image)) {
        if library.records.holding(image) == Ok(Some(Holding::Suspect)) {
            let (site, path) = (&library.name().site, path.display());
            ledger.warn(format!(
                "image {image} has lost its status at {site}: {path} has changed or vanished; `agent verify` checks it"
            ));
        }
    }
}

impl Drop for Claim {
    fn drop(&mut self) {
        self.incoming.release();
    }
}

/// Answers the demands of a transfer that is dropped before its end.
struct Stopped<'a>(&'a Demands);

impl Drop for Stopped<'_> {
    fn drop(&mut self) {
        self.0.end(Err(Kind::Interrupted.because("the transfer was stopped")));
    }
}
