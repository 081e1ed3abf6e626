//! Keeps a transfer running for as long as an export has use for one, and tells it what to fetch besides the reads.

use std::{
    future::pending,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use backon::BackoffBuilder;
use blockferry_engine::{Priority, Transfer, View};
use blockferry_host::task::Blocking;
use blockferry_model::{
    block::Extent,
    delivery::{Order, Rate},
    failure::{Failure, Kind, Result},
    holding::Holding,
    ids::ImageId,
};
use blockferry_peer::backoff;
use tokio::time::{Instant, sleep, timeout};

use super::{Served, Supplier, served::Line};
use crate::{agent::Agent, transfer::Receiver};

/// The rest is filled in only once no read has waited for so long. A guest that has missed will soon miss again.
const QUIET: Duration = Duration::from_secs(1);
/// A transfer that has nothing to do is ended, with a client and with none. While it runs, nothing else can fetch the image.
const IDLE: [Duration; 2] = [Duration::from_secs(30), Duration::from_secs(3)];

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum Fill {
    /// Fetch the rest behind the reads, until the image is available
    Now,
    /// Keep only what is read, or likely to be
    Never,
}

pub(crate) struct Feeder<'a> {
    pub(crate) served: Arc<Served>,
    line: Arc<Line>,
    agent: &'a Agent,
    supplier: Supplier,
    order: Order,
    is_ready: AtomicBool,
}

impl<'a> Feeder<'a> {
    pub(crate) fn new(
        agent: &'a Agent,
        supplier: Supplier,
        image: ImageId,
        fill: Fill,
        limit: Option<Rate>,
        retry_for: Duration,
    ) -> Self {
        let line = Arc::new(Line::new(agent.engine.clone(), retry_for));
        let served = Served::new(agent.library.clone(), image, Some(line.clone())).into();
        let order = Order { stage: fill == Fill::Never, limit, ..Order::of(image) };
        Self { served, line, agent, supplier, order, is_ready: false.into() }
    }

    /// Resolves once a first block has been verified. From then on [`Self::run`] never gives up.
    pub(crate) async fn ready(&self) -> Result<()> {
        self.served.ready().await.inspect(|()| self.is_ready.store(true, Relaxed))
    }

    pub(crate) async fn run(&self) -> Failure {
        let (mut has_work, mut pauses, mut told) =
            (!self.take_up_what_is_here().await, backoff().build(), None);
        let (began, mut has_prepared) = (Instant::now(), false);
        loop {
            if !has_work {
                let _ = self.line.waiting.subscribe().wait_for(|&waiting| waiting > 0).await;
            }
            let failure = match self.transfer().await {
                Ok(()) => {
                    (has_work, pauses, told) = (false, backoff().build(), None);
                    // A read that the library's own copy fails must not have this spin.
                    sleep(Duration::from_millis(100)).await;
                    continue;
                }
                Err(failure) => failure,
            };
            has_work = !self.order.stage || !self.is_ready.load(Relaxed);
            if !self.is_ready.load(Relaxed)
                && (!matches!(failure.kind, Kind::Interrupted | Kind::Conflict)
                    || began.elapsed() >= self.line.retry_for)
            {
                if std::mem::replace(&mut has_prepared, true) {
                    return failure;
                }
                if let Err(failure) = self.supplier.prepare(self.agent, failure).await {
                    return failure;
                }
                has_work = !self.take_up_what_is_here().await;
                continue;
            }
            if told.replace(failure.kind) != Some(failure.kind) {
                tracing::warn!("{failure}; trying again");
            }
            sleep(pauses.next().unwrap_or_default()).await;
            // The tracker may have come back with less than it had.
            if !self.agent.is_alone {
                let _ = self.agent.registrar.sync().await;
            }
        }
    }

    /// Serves the library's copy if it has one, and builds a staged image behind that. Says whether no transfer is due.
    async fn take_up_what_is_here(&self) -> bool {
        let image = self.order.image;
        let holding = self
            .agent
            .library
            .blocking(move |library| library.records.holding(image))
            .await
            .unwrap_or_default();
        // A copy that is mounted read-only looks changed, and the seals decide.
        let is_usable = holding
            .as_ref()
            .is_some_and(|holding| holding.is_sound() || !self.agent.library.directory.is_writable());
        if !is_usable || self.served.look_at_the_library().await.is_err() {
            return false;
        }
        if holding == Some(Holding::Staged) && !self.order.stage {
            let built = async {
                self.agent.reconstitute(image).await?;
                self.served.look_at_the_library().await?;
                self.agent.settle().await?;
                self.hand_over().await;
                Result::<()>::Ok(())
            };
            built
                .await
                .err()
                .into_iter()
                .for_each(|failure| tracing::warn!("cannot make the image available: {failure}"));
        }
        true
    }

    async fn hand_over(&self) {
        if let Err(failure) = self.supplier.hand_over(self.agent, self.order).await {
            tracing::warn!("the site's daemon has not taken the image over: {failure}");
        }
    }

    /// It has gone well if the image is whole, or nothing more is wanted for now.
    async fn transfer(&self) -> Result<()> {
        let form = self.agent.receiver.form_for(self.order).await;
        let transfer = Arc::new(Receiver::transfer(self.order, form).thrifty(self.order.stage));
        let is_idle = AtomicBool::new(false);
        if let Some(seal) = self.served.view.borrow().as_ref().and_then(|view| view.outline().seal().ok()) {
            transfer.insist_on(seal);
        }
        self.line.transfer.send_replace(Some(transfer.clone()));
        let stopped = async {
            let attended = self.attend(&transfer).await.inspect(|()| {
                tracing::info!(image = %self.order.image, "nothing more is wanted for now");
                is_idle.store(true, Relaxed)
            });
            attended
                .err()
                .unwrap_or_else(|| Kind::Interrupted.because("its export has all that it needs for now"))
        };
        let mut outcome = self.supplier.run(self.agent, self.order, (&transfer, form), stopped).await;
        if outcome.is_ok() {
            tracing::info!(image = %self.order.image, "it has all arrived");
            outcome = self.served.look_at_the_library().await;
        }
        self.line.transfer.send_replace(None);
        transfer.abandon(
            outcome.clone().err().unwrap_or_else(|| Kind::Interrupted.because("the transfer has ended")),
        );
        if outcome.is_ok() {
            self.hand_over().await;
        }
        outcome.or_else(|failure| if is_idle.load(Relaxed) { Ok(()) } else { Err(failure) })
    }

    /// Makes the background demands, until there has been nothing to do for a while.
    async fn attend(&self, transfer: &Transfer) -> Result<()> {
        loop {
            let (view, outdated) = self.line.engine.view(transfer).await?;
            let view = Arc::new(view);
            self.supplier.admit(self.agent, view.outline()).await?;
            transfer.insist_on(view.outline().seal()?);
            self.served.view.send_replace(Some(view.clone()));
            tokio::select! {
                outdated = outdated => outdated?,
                () = self.fetch_ahead(transfer, &view) => return Ok(()),
                () = self.fill(transfer) => return Ok(()),
            }
        }
    }

    /// Ends only where the rest is not to be filled in.
    async fn fetch_ahead(&self, transfer: &Transfer, view: &View) {
        let (mut foresight, mut waiting) = (self.line.foresight.subscribe(), self.line.waiting.subscribe());
        loop {
            let wishes =
                Vec::from_iter(foresight.borrow_and_update().wishes().filter(|&wish| view.awaits(wish)));
            let idle = async {
                if transfer.ensure(&wishes, Priority::Background).await.is_err()
                    || !self.order.stage
                    || view.is_whole()
                {
                    return pending().await;
                }
                loop {
                    let is_busy = *waiting.borrow_and_update() > 0;
                    let mut clients = self.served.recorder.clients.subscribe();
                    let patience = IDLE[usize::from(*clients.borrow() == 0)];
                    tokio::select! {
                        _ = waiting.changed() => {}
                        _ = clients.changed() => {}
                        () = sleep(patience), if !is_busy && !has_all_arrived(transfer) => return,
                    }
                }
            };
            tokio::select! {
                () = idle => return,
                _ = foresight.changed() => {}
            }
        }
    }

    /// Never ends. An image of which all has come is finished even if it was not to be filled in.
    async fn fill(&self, transfer: &Transfer) {
        if self.order.stage {
            let _ = transfer.progress().wait_for(|progress| progress.arrived >= progress.missing).await;
        }
        let (mut waiting, mut foresight) = (self.line.waiting.subscribe(), self.line.foresight.subscribe());
        loop {
            while *waiting.borrow_and_update() > 0 || timeout(QUIET, waiting.changed()).await.is_ok() {
                let _ = waiting.wait_for(|&waiting| waiting == 0).await;
            }
            // Demands are served as they were made, and this one is to stay the last.
            foresight.mark_unchanged();
            let _rest = transfer.ensure(&[Extent::ALL], Priority::Background);
            tokio::select! {
                _ = waiting.changed() => {}
                _ = foresight.changed() => {}
            }
        }
    }
}

fn has_all_arrived(transfer: &Transfer) -> bool {
    let progress = *transfer.progress().borrow();
    progress.arrived >= progress.missing
}
