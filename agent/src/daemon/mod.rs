//! A site's daemon: it takes jobs over a connection that it opened, and keeps its library in order.

mod capacity;
mod follower;
mod heartbeats;
mod links;
mod monitor;
mod options;
pub(crate) mod renewal;
mod rules;
mod upkeep;

use std::{
    collections::{BTreeSet, HashSet},
    convert::Infallible,
    sync::Arc,
    time::Duration,
};

use backon::BackoffBuilder;
use blockferry_common::net::Pacer;
use blockferry_host::queue::DEFAULT_AT_ONCE;
use blockferry_library::{KEEP_PARTIAL, Lock, Purpose};
use blockferry_model::{
    address::Url,
    chore::{Chore, Outcome},
    delivery::Job,
    failure::{Failure, Kind, Result},
    hello::FLEET,
    ids::TransferId,
    names::TagName,
};
use blockferry_peer::{SiteService, backoff};
use blockferry_proto::{Heartbeat, hello, job, site_server::SiteServer, status, status::failure_of};
use capacity::CapacityOptions;
pub(crate) use follower::{FollowOptions, Follower};
use futures::{StreamExt, stream};
use links::LinkWatch;
use monitor::Monitor;
pub use options::DaemonOptions;
use parking_lot::Mutex;
use rules::Rules;
use tokio::sync::{Notify, mpsc, watch};
use tracing::Instrument;
use upkeep::Upkeep;
use uuid::Uuid;

use crate::{
    agent::{Agent, Duties},
    chores,
    retry::Patience,
    shell::Script,
    transfer::{Hook, Reporter, Unfinished},
};

const CHORES_AT_ONCE: usize = 4;
const MOST_WAITING_CHORES: usize = 1024;
/// How long a removal that was asked for elsewhere waits for transfers, and its outcome for the tracker.
const CHORE_PATIENCE: Duration = Duration::from_secs(5 * 60);

pub struct Daemon {
    agent: Agent,
    url: Option<Url>,
    capacity: CapacityOptions,
    receiving: Arc<Mutex<HashSet<TransferId>>>,
    /// The chores that it has been given and has not answered.
    chores: Mutex<HashSet<Uuid>>,
    upkeep: Upkeep,
    links: LinkWatch,
    follows: BTreeSet<TagName>,
    rules: Rules,
    arrived: Arc<Notify>,
    attended: watch::Sender<bool>,
    _sole: Lock,
}

impl Daemon {
    /// `url` is where other sites can dial it, unless it shares the tracker's port.
    pub fn new(agent: Agent, url: Option<Url>, options: &DaemonOptions) -> Result<Self> {
        Self::reachable(agent, url, true, options, BTreeSet::new())
    }

    /// Unless it `listens`, nobody is told to dial it, and it does not wait for that.
    pub(crate) fn reachable(
        agent: Agent,
        url: Option<Url>,
        listens: bool,
        options: &DaemonOptions,
        follows: BTreeSet<TagName>,
    ) -> Result<Self> {
        options.capacity.measure(agent.library.root())?;
        let sole = agent.library.locks.if_free(Purpose::Daemon)?.ok_or_else(|| {
            let root = agent.library.root().display();
            Kind::Conflict.because(format!(
                "the library {root} is in use by another daemon; stop that one, or give another library"
            ))
        })?;
        if let Some(ended) = agent.library.releases.adopt(options.trust.policy()?)? {
            tracing::warn!(
                "this site no longer checks releases; it was last started with --trust {}",
                ended.file.display()
            );
        }
        options.form.adopt(&agent.library)?;
        let at_once = options.max_transfers.unwrap_or(DEFAULT_AT_ONCE);
        let (script, unfinished) =
            (|text| Script { text, limit: options.hook_timeout }, Unfinished::default());
        Ok(Self {
            links: LinkWatch::new(
                agent.library.clone(),
                follows.clone(),
                options.on_move.clone().map(script),
                unfinished.clone(),
            )?,
            follows,
            rules: options.rules.clone(),
            arrived: Arc::default(),
            chores: Mutex::default(),
            agent: agent.with_duties(Duties {
                at_once,
                listens,
                hook: options.on_available.clone().map(|text| Hook { script: script(text), unfinished }),
            }),
            url,
            capacity: options.capacity.clone(),
            receiving: Arc::default(),
            upkeep: Upkeep::new(options.keep_partial.unwrap_or(KEEP_PARTIAL)),
            attended: watch::Sender::new(false),
            _sole: sole,
        })
    }

    pub(crate) fn monitor(&self) -> Monitor {
        let Agent { library, registrar, receiver, dialer, .. } = &self.agent;
        Monitor {
            site: library.name().site.clone(),
            records: library.records.clone(),
            tracker: Some(registrar.tracker().clone()).filter(|_| !self.agent.is_alone),
            transfers: receiver.transfers.clone(),
            keyring: dialer.keyring().cloned(),
            attended: self.attended.subscribe(),
        }
    }

    /// Listens for NBD clients, if the options say so. The future serves them.
    pub async fn exports(&self, options: &DaemonOptions) -> Result<impl Future<Output = Infallible> + use<>> {
        options.exports.open(&self.agent, options.insecure).await
    }

    pub fn service(&self) -> SiteServer<SiteService> {
        SiteService::server(self.agent.links.clone(), self.agent.sender.clone())
    }

    /// Works until it is dropped. It fails only if the tracker turns it away before it has ever registered,
    /// and calls `ready` once it has.
    pub async fn run(&self, ready: impl FnOnce()) -> Failure {
        let (chores, given) = mpsc::channel(MOST_WAITING_CHORES);
        let keep_in_step = async {
            // Until the tracker knows which tags the site follows, it would take links away.
            let _ = self.attended.subscribe().wait_for(|&attended| attended || self.follows.is_empty()).await;
            self.upkeep.keep_in_step(&self.agent.registrar, &self.links.look_now).await
        };
        tokio::select! {
            failure = self.stay_attended(ready, &chores) => failure,
            never = keep_in_step => match never {},
            never = self.look_after_the_library() => match never {},
            () = self.do_chores(given) => unreachable!("the queue stays open"),
        }
    }

    async fn look_after_the_library(&self) -> Infallible {
        let note_moves = async {
            let mut reports = self.links.report.subscribe();
            while reports.changed().await.is_ok() {
                self.arrived.notify_one();
            }
            std::future::pending().await
        };
        tokio::select! {
            never = self.upkeep.keep_tidy(&self.agent.library) => never,
            never = self.links.run() => never,
            never = self.rules.run(&self.agent, &self.follows, &self.arrived) => never,
            never = note_moves => never,
        }
    }

    async fn do_chores(&self, mut given: mpsc::Receiver<(Uuid, Chore)>) {
        let work = async |(id, chore): (Uuid, Chore)| {
            tracing::info!(?chore, "asked");
            let done = chores::perform_from_afar(&self.agent, chore, CHORE_PATIENCE);
            let outcome =
                done.await.unwrap_or_else(|failure| Outcome { failure: Some(failure), ..Outcome::default() });
            let (tracker, patience) = (self.agent.registrar.tracker(), Patience::new(CHORE_PATIENCE));
            patience.made_contact();
            if let Err(failure) = patience.persist(|| tracker.report_chore(id, outcome.clone())).await {
                tracing::warn!("cannot say how a chore went: {failure}");
            }
            self.chores.lock().remove(&id);
        };
        stream::poll_fn(|context| given.poll_recv(context)).for_each_concurrent(CHORES_AT_ONCE, work).await
    }

    async fn stay_attended(&self, ready: impl FnOnce(), chores: &mpsc::Sender<(Uuid, Chore)>) -> Failure {
        let (mut ready, mut delays, mut told) = (Some(ready), backoff().build(), None);
        loop {
            let Err(failure) = self
                .attend(chores, || {
                    tracing::info!("serving the site {}", self.agent.library.name().site);
                    (delays, told) = (backoff().build(), None);
                    self.attended.send_replace(true);
                    ready.take().into_iter().for_each(|ready| ready());
                })
                .await;
            self.attended.send_if_modified(std::mem::take);
            if ready.is_some() && failure.kind != Kind::Interrupted {
                return failure;
            }
            if told.replace(failure.kind) != Some(failure.kind) {
                tracing::warn!("{failure}; trying again");
            }
            tokio::time::sleep(delays.next().unwrap_or_default()).await;
        }
    }

    async fn attend(
        &self,
        chores: &mpsc::Sender<(Uuid, Chore)>,
        registered: impl FnOnce(),
    ) -> Result<Infallible> {
        if self.follows.is_empty() {
            self.upkeep.note(self.agent.registrar.sync().await?);
            self.links.look_now.notify_one();
        }
        let heartbeat = Heartbeat {
            library: Some(self.agent.library.name().into()),
            url: self.url.as_ref().map(Url::to_string),
            ..Heartbeat::default()
        };
        let heartbeats =
            heartbeats::with_news(heartbeat, self.upkeep.followed.subscribe(), self.links.report.subscribe());
        let heartbeats =
            heartbeats::with_room(heartbeats, self.agent.library.directory.clone(), self.capacity.clone());
        let answer = self.agent.registrar.tracker().calls().attend(heartbeats).await.map_err(failure_of)?;
        if !self.follows.is_empty() {
            hello::heard(answer.metadata())
                .meet([FLEET], "the tracker")
                .map_err(|failure| failure.during("--follow"))?;
            self.upkeep.note(self.agent.registrar.sync().await?);
        }
        let mut jobs = answer.into_inner();
        registered();
        while let Some(job) = status::next(&mut jobs).await? {
            match job.clone().try_into() {
                Ok(job) => self.start(job, chores),
                Err(failure) => self.decline(job, failure),
            }
        }
        Err(Kind::Interrupted.because("the tracker has stopped"))
    }

    /// A later tracker may ask for more than this release can do, which must not cost the site its other jobs.
    fn decline(&self, job: blockferry_proto::Job, failure: Failure) {
        tracing::warn!("passing over a job: {failure}");
        if let Some(job::Job::Receive(job)) = job.job
            && let Ok(transfer) = job.transfer.parse()
        {
            let tracker = self.agent.registrar.tracker().clone();
            tokio::spawn(async move {
                Reporter { tracker: &tracker, transfer }.report_end(Err(failure), Duration::ZERO).await
            });
        }
    }

    fn start(&self, job: Job, chores: &mpsc::Sender<(Uuid, Chore)>) {
        let (receiver, sender) = (self.agent.receiver.clone(), self.agent.sender.clone());
        let (receiving, waiters) =
            (self.receiving.clone(), [self.upkeep.tags_moved.clone(), self.arrived.clone()]);
        match job {
            // The tracker gives a job again after every reconnection.
            Job::Receive(transfer, _) if !receiving.lock().insert(transfer) => {}
            Job::Receive(transfer, order) => drop(tokio::spawn(async move {
                receiver.receive(transfer, order, true).await;
                receiving.lock().remove(&transfer);
                // A link may have waited for this image.
                waiters.iter().for_each(|waiter| waiter.notify_one());
            })),
            Job::Supply(job) => {
                let span = job.transfer.span();
                tokio::spawn(
                    async move { sender.dial(&job, false, &Pacer::default()).await }.instrument(span),
                );
            }
            Job::Chore(id, _) if !self.chores.lock().insert(id) => {}
            // The tracker holds no more than the queue does.
            Job::Chore(id, chore) => {
                chores.try_send((id, chore)).unwrap_or_else(|_| _ = self.chores.lock().remove(&id))
            }
            Job::Sync => self.upkeep.tags_moved.notify_one(),
        }
    }
}
