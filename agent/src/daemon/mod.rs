//! A site's daemon: it takes jobs over a connection that it opened, and keeps its library in order.

mod capacity;
mod follower;
mod monitor;
pub(crate) mod renewal;
mod upkeep;

use std::{collections::HashSet, convert::Infallible, num::NonZero, sync::Arc, time::Duration};

use backon::BackoffBuilder;
use blockferry_common::net::Pacer;
use blockferry_host::{queue::DEFAULT_AT_ONCE, task::Blocking};
use blockferry_library::{KEEP_PARTIAL, Lock, Purpose};
use blockferry_model::{
    address::Url,
    delivery::Job,
    failure::{Failure, Kind, Result},
    ids::TransferId,
    release::MOST_REFUSALS,
};
use blockferry_peer::{Followed, SiteService, backoff};
use blockferry_proto::{Heartbeat, job, site_server::SiteServer, status, status::Call};
use capacity::CapacityOptions;
pub(crate) use follower::{FollowOptions, Follower};
use futures::{StreamExt, stream};
use monitor::Monitor;
use parking_lot::Mutex;
use tokio::sync::watch;
use tracing::Instrument;
use upkeep::Upkeep;

use crate::{
    agent::{Agent, Duties},
    transfer::{Hook, Reporter},
    trust::TrustOptions,
};

const HEARTBEAT_EVERY: Duration = Duration::from_secs(5);

/// The options that both daemons take.
#[derive(clap::Args)]
pub struct DaemonOptions {
    /// A shell command that takes over each delivered disk, named by FERRY_IMAGE_PATH, FERRY_IMAGE_UUID and
    /// FERRY_IMAGE_NAME. The push waits for it, and fails if it does
    #[arg(long, value_name = "COMMAND")]
    on_available: Option<String>,

    /// How long to keep what an interrupted transfer brought [default: 24h]
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    keep_partial: Option<Duration>,

    /// How many images to receive at once; the rest wait their turn. Four times as many are sent [default: 16]
    #[arg(long, value_name = "N")]
    max_transfers: Option<NonZero<u16>>,

    /// Listen beyond loopback without TLS, open to anyone who can reach the address
    #[arg(long)]
    pub insecure: bool,

    #[command(flatten)]
    trust: TrustOptions,
    #[command(flatten)]
    capacity: CapacityOptions,
}

pub struct Daemon {
    agent: Agent,
    url: Option<Url>,
    capacity: CapacityOptions,
    receiving: Arc<Mutex<HashSet<TransferId>>>,
    upkeep: Upkeep,
    attended: watch::Sender<bool>,
    _sole: Lock,
}

impl Daemon {
    /// `url` is where other sites can dial it, unless it shares the tracker's port.
    pub fn new(agent: Agent, url: Option<Url>, options: &DaemonOptions) -> Result<Self> {
        Self::reachable(agent, url, true, options)
    }

    /// Unless it `listens`, nobody is told to dial it, and it does not wait for that.
    pub(crate) fn reachable(
        agent: Agent,
        url: Option<Url>,
        listens: bool,
        options: &DaemonOptions,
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
        let at_once = options.max_transfers.unwrap_or(DEFAULT_AT_ONCE);
        Ok(Self {
            agent: agent.with_duties(Duties {
                at_once,
                listens,
                hook: options.on_available.clone().map(Hook),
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

    pub fn service(&self) -> SiteServer<SiteService> {
        SiteService::server(self.agent.links.clone(), self.agent.sender.clone())
    }

    /// Works until it is dropped. It fails only if the tracker turns it away before it has ever registered,
    /// and calls `ready` once it has.
    pub async fn run(&self, ready: impl FnOnce()) -> Failure {
        tokio::select! {
            failure = self.stay_attended(ready) => failure,
            never = self.upkeep.keep_in_step(&self.agent.registrar) => match never {},
            never = self.upkeep.keep_tidy(&self.agent.library) => match never {},
        }
    }

    async fn stay_attended(&self, ready: impl FnOnce()) -> Failure {
        let (mut ready, mut delays, mut told) = (Some(ready), backoff().build(), None);
        loop {
            let Err(failure) = self
                .attend(|| {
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

    async fn attend(&self, registered: impl FnOnce()) -> Result<Infallible> {
        self.upkeep.note(self.agent.registrar.sync().await?);
        let heartbeat = Heartbeat {
            library: Some(self.agent.library.name().into()),
            url: self.url.as_ref().map(Url::to_string),
            ..Heartbeat::default()
        };
        let mut followed = self.upkeep.followed.subscribe();
        followed.mark_changed();
        let heartbeats = stream::unfold((followed, heartbeat), |(mut followed, heartbeat)| async move {
            tokio::time::timeout(HEARTBEAT_EVERY, followed.changed()).await.unwrap_or(Ok(())).ok()?;
            let Followed { revision: tags_revision, refusals } = followed.borrow_and_update().clone();
            let mut refusals = Vec::from_iter(refusals);
            refusals.sort_by_key(|(_, refusal)| !refusal.firm);
            let refusals = refusals
                .into_iter()
                .take(MOST_REFUSALS)
                .map(|(tag, refusal)| (tag.to_string(), refusal.into()))
                .collect();
            Some((Heartbeat { tags_revision, refusals, ..heartbeat.clone() }, (followed, heartbeat)))
        });
        let (directory, capacity) = (self.agent.library.directory.clone(), self.capacity.clone());
        let heartbeats = heartbeats.then(move |heartbeat| {
            let capacity = capacity.clone();
            let free = directory.blocking(move |directory| capacity.measure(&directory.images()));
            async move { Heartbeat { capacity: free.await.ok().map(Into::into), ..heartbeat } }
        });
        let mut jobs = self.agent.registrar.tracker().calls().attend(heartbeats).reply().await?;
        registered();
        while let Some(job) = status::next(&mut jobs).await? {
            match job.clone().try_into() {
                Ok(job) => self.start(job),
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

    fn start(&self, job: Job) {
        let (receiver, sender) = (self.agent.receiver.clone(), self.agent.sender.clone());
        let receiving = self.receiving.clone();
        match job {
            // The tracker gives a job again after every reconnection.
            Job::Receive(transfer, _) if !receiving.lock().insert(transfer) => {}
            Job::Receive(transfer, order) => drop(tokio::spawn(async move {
                receiver.receive(transfer, order, true).await;
                receiving.lock().remove(&transfer);
            })),
            Job::Supply(job) => {
                let span = job.transfer.span();
                tokio::spawn(
                    async move { sender.dial(&job, false, &Pacer::default()).await }.instrument(span),
                );
            }
            Job::Sync => self.upkeep.tags_moved.notify_one(),
        }
    }
}
