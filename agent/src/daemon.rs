//! A site's daemon: it takes jobs over a connection that it opened, and keeps its library in order.

use std::{collections::HashSet, convert::Infallible, num::NonZero, sync::Arc, time::Duration};

use backon::BackoffBuilder;
use blockferry_common::net::Pacer;
use blockferry_model::{
    address::Url,
    delivery::Job,
    failure::{Failure, Kind, Result},
    holding::Holding,
    ids::{ImageId, TransferId},
};
use blockferry_proto::{Heartbeat, site_server::SiteServer, status, status::Call};
use futures::{StreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::{Notify, watch};
use tracing::Instrument;

use crate::{
    agent::Agent,
    hook::Hook,
    library::{Inventory, KEEP_PARTIAL, Library, Lock, Purpose},
    link::SiteService,
    monitor::Monitor,
    offer::Offer,
    queue::DEFAULT_AT_ONCE,
    receive::receive,
    retry,
    send::supply_job,
};

const HEARTBEAT_EVERY: Duration = Duration::from_secs(5);
const UPKEEP_EVERY: Duration = Duration::from_secs(2);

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
    offer: Offer,
}

pub struct Daemon {
    agent: Agent,
    url: Option<Url>,
    keep_partial: Duration,
    offer: Offer,
    receiving: Arc<Mutex<HashSet<TransferId>>>,
    tags_moved: Notify,
    tags_revision: watch::Sender<u64>,
    attended: watch::Sender<bool>,
    _sole: Lock,
}

impl Daemon {
    /// `url` is where other sites can dial it, unless it shares the tracker's port.
    pub fn new(agent: Agent, url: Option<Url>, options: &DaemonOptions) -> Result<Self> {
        options.offer.measure(agent.library.root())?;
        let sole = agent.library.lock_if_free(Purpose::Daemon)?.ok_or_else(|| {
            let root = agent.library.root().display();
            Kind::Conflict.because(format!(
                "the library {root} is in use by another daemon; stop that one, or give another library"
            ))
        })?;
        Ok(Self {
            agent: Agent {
                inbox: Some(Arc::default()),
                hook: options.on_available.clone().map(Hook),
                ..agent.receiving_at_once(options.max_transfers.unwrap_or(DEFAULT_AT_ONCE))
            },
            url,
            keep_partial: options.keep_partial.unwrap_or(KEEP_PARTIAL),
            offer: options.offer.clone(),
            receiving: Arc::default(),
            tags_moved: Notify::new(),
            tags_revision: watch::Sender::new(0),
            attended: watch::Sender::new(false),
            _sole: sole,
        })
    }

    /// Makes a daemon that no one is told to dial stop waiting for that.
    pub(crate) fn dial_only(&mut self) {
        self.agent.inbox = None;
    }

    pub fn service(&self) -> SiteServer<SiteService> {
        SiteService::server(self.agent.clone())
    }

    pub(crate) fn monitor(&self) -> Monitor {
        Monitor { agent: self.agent.clone(), attended: self.attended.subscribe() }
    }

    /// Works until it is dropped. It fails only if the tracker turns it away before it has ever registered,
    /// and calls `ready` once it has.
    pub async fn run(&self, ready: impl FnOnce()) -> Failure {
        tokio::select! {
            failure = self.stay_attended(ready) => failure,
            never = self.keep_in_step() => match never {},
            never = self.keep_tidy() => match never {},
        }
    }

    async fn stay_attended(&self, ready: impl FnOnce()) -> Failure {
        let (mut ready, mut delays, mut told) = (Some(ready), retry::backoff().build(), None);
        loop {
            let Err(failure) = self
                .attend(|| {
                    tracing::info!("serving the site {}", self.agent.library.name().site);
                    (delays, told) = (retry::backoff().build(), None);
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
        self.tags_revision.send_replace(self.agent.sync().await?);
        let heartbeat = Heartbeat {
            library: Some(self.agent.library.name().into()),
            url: self.url.as_ref().map(Url::to_string),
            ..Heartbeat::default()
        };
        let mut revision = self.tags_revision.subscribe();
        revision.mark_changed();
        let heartbeats = stream::unfold((revision, heartbeat), |(mut revision, heartbeat)| async move {
            tokio::time::timeout(HEARTBEAT_EVERY, revision.changed()).await.unwrap_or(Ok(())).ok()?;
            let tags_revision = *revision.borrow_and_update();
            Some((Heartbeat { tags_revision, ..heartbeat.clone() }, (revision, heartbeat)))
        });
        let (agent, offer) = (self.agent.clone(), self.offer.clone());
        let heartbeats = heartbeats.then(move |heartbeat| {
            let offer = offer.clone();
            let free = agent.with_library(move |library| offer.measure(&library.images()));
            async move { Heartbeat { capacity: free.await.ok().map(Into::into), ..heartbeat } }
        });
        let mut jobs = self.agent.tracker.calls().attend(heartbeats).reply().await?;
        registered();
        while let Some(job) = status::next(&mut jobs).await? {
            self.start(job.try_into()?);
        }
        Err(Kind::Interrupted.because("the tracker has stopped"))
    }

    fn start(&self, job: Job) {
        let (agent, receiving) = (self.agent.clone(), self.receiving.clone());
        match job {
            // The tracker gives a job again after every reconnection.
            Job::Receive(transfer, _) if !receiving.lock().insert(transfer) => {}
            Job::Receive(transfer, order) => drop(tokio::spawn(async move {
                receive(&agent, transfer, order).await;
                receiving.lock().remove(&transfer);
            })),
            Job::Supply(job) => {
                let span = job.transfer.span();
                tokio::spawn(
                    async move { supply_job(&agent, &job, false, &Pacer::default()).await }.instrument(span),
                );
            }
            Job::Sync => self.tags_moved.notify_one(),
        }
    }

    /// Reports files that have changed, and follows the tags.
    async fn keep_in_step(&self) -> Infallible {
        loop {
            let _ = tokio::time::timeout(UPKEEP_EVERY, self.tags_moved.notified()).await;
            match self.agent.sync().await {
                Ok(revision) => drop(
                    self.tags_revision
                        .send_if_modified(|known| std::mem::replace(known, revision) != revision),
                ),
                Err(failure) => tracing::debug!("cannot sync: {failure}"),
            }
        }
    }

    async fn keep_tidy(&self) -> Infallible {
        let protect = |library: &Library| {
            let images = library.inventory()?.records.into_keys();
            images.map(|image| library.protect_from_new_owners(image)).fold(Ok(()), Result::and)
        };
        if let Err(failure) = self.agent.with_library(protect).await {
            tracing::warn!("cannot tidy the library: {failure}");
        }
        let (keep_partial, mut told, suspects) = (self.keep_partial, None, Arc::new(Mutex::default()));
        loop {
            let suspects = suspects.clone();
            let tidied =
                self.agent.with_library(move |library| tidy(library, keep_partial, &mut suspects.lock()));
            let failure = tidied.await.err();
            if let Some(failure) = failure.as_ref().filter(|_| failure != told) {
                tracing::warn!("cannot tidy the library: {failure}");
            }
            told = failure;
            tokio::time::sleep(UPKEEP_EVERY).await;
        }
    }
}

/// Sweeps, and looks into suspect images. `known` has those that it has tried to detach, which is worth
/// doing only once.
fn tidy(library: &Library, keep_partial: Duration, known: &mut HashSet<ImageId>) -> Result<()> {
    library.sweep(Some(keep_partial))?;
    let Inventory { holdings: mut suspects, unreadable, .. } = library.inventory()?;
    suspects.retain(|image, holding| *holding == Holding::Suspect && !unreadable.contains_key(image));
    known.retain(|image| suspects.contains_key(image));
    // One file that cannot be read must not keep the others from being cleared.
    let outcomes = suspects.into_keys().map(|image| {
        library.clear_suspicion(image)?.map_or(Ok(()), Err)?;
        // A transfer that is bringing the image in sees to it itself.
        if !known.contains(&image)
            && let Some(incoming) = library.incoming(image)?
        {
            let detached = library.detach(image);
            incoming.release();
            detached?;
            known.insert(image);
        }
        Ok(())
    });
    outcomes.collect::<Vec<_>>().into_iter().collect()
}
