//! Keeps the tracker's view of a library true, whatever either has lost or missed.

mod announce;
mod postponed;
mod releases;

use std::{
    collections::BTreeMap,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

pub use announce::{Ahead, DraftWish};
use blockferry_common::net::Pacer;
use blockferry_host::task::Blocking;
use blockferry_library::{
    Directory, Library, Lock, Locks, Purpose, Records, Releases, Tags, manifest::Manifests,
};
use blockferry_model::{
    delivery::{Destination, Route},
    failure::{Kind, Result},
    holding::{self, Holding, Holdings, LibraryName},
    ids::{ImageId, parse_all, texts},
    names::TagName,
    plan::{Exclusions, Plan},
    release::Refusals,
    tag::Pointer,
    time::Timestamp,
};
use blockferry_proto::{
    SyncReply, SyncRequest,
    status::Call,
    sync_request::{self, Inventory},
};
pub use postponed::Postponed;
use tokio::sync::{Mutex, OwnedMutexGuard};

use crate::client::Tracker;

/// Speaks to the tracker for one library.
#[derive(Clone)]
pub struct Registrar {
    tracker: Tracker,
    directory: Arc<Directory>,
    locks: Arc<Locks>,
    manifests: Arc<Manifests>,
    records: Arc<Records>,
    releases: Arc<Releases>,
    tags: Arc<Tags>,
    /// Is taken before the library's `sync` lock. Waiting for that takes a thread, and so would letting it go: enough
    /// waiters would leave none.
    line: Arc<Mutex<()>>,
    spares_drafts: Arc<AtomicBool>,
    postponed: postponed::Images,
}

/// What a library holds at one moment.
pub struct Survey {
    /// Held until the tracker has answered, so that it hears a library's reports in the order they were made.
    lock: (Lock, OwnedMutexGuard<()>),
    holdings: Holdings,
    tags: Vec<TagName>,
    checks_releases: bool,
}

/// How far a library's tag paths have followed the tracker.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Followed {
    /// The tracker's count of moves.
    pub revision: u64,
    pub refusals: Refusals,
}

impl Survey {
    pub fn images(&self) -> usize {
        self.holdings.len()
    }

    pub fn has_suspects(&self) -> bool {
        !self.holdings.values().all(Holding::is_sound)
    }
}

impl Registrar {
    pub fn new(library: &Library, tracker: Tracker) -> Self {
        let Library { directory, locks, manifests, records, releases, tags, .. } = library.clone();
        Self {
            tracker,
            directory,
            locks,
            manifests,
            records,
            releases,
            tags,
            line: Arc::default(),
            spares_drafts: Arc::default(),
            postponed: Arc::default(),
        }
    }

    pub fn tracker(&self) -> &Tracker {
        &self.tracker
    }

    pub fn name(&self) -> &LibraryName {
        self.directory.name()
    }

    /// From now on a sync leaves the drafts of failed pushes as they are, since one may be about to be tried again.
    pub fn spare_drafts(&self) {
        self.spares_drafts.store(true, Relaxed);
    }

    /// Reports the library's holdings, announces those that the catalog lacks, and updates its tag paths.
    pub async fn sync(&self) -> Result<Followed> {
        self.report(self.survey().await?).await
    }

    /// Reports a change that was made without the tracker. If that is away or full, the answer is false, and
    /// the next sync tells it.
    pub async fn tell_tracker(&self) -> Result<bool> {
        match self.sync().await {
            Err(failure) if matches!(failure.kind, Kind::Interrupted | Kind::NoSpace) => {
                tracing::warn!("the tracker will be told later: {failure}");
                Ok(false)
            }
            synced => synced.map(|_| true),
        }
    }

    /// The first half of a sync.
    pub async fn survey(&self) -> Result<Survey> {
        let turn = self.line.clone().lock_owned().await;
        self.blocking(|Self { locks, records, releases, tags, .. }| {
            let (lock, _settled) = (locks.exclusive(Purpose::Sync)?, locks.shared(Purpose::Records)?);
            let (holdings, checks_releases) = (records.inventory()?.holdings, releases.policy()?.is_some());
            Ok(Survey { lock: (lock, turn), holdings, tags: tags.list()?, checks_releases })
        })
        .await
    }

    /// The second half.
    pub async fn report(&self, survey: Survey) -> Result<Followed> {
        let reply = self.exchange(&survey).await?;
        let tags = reply.tags.into_iter().map(|(name, tag)| Ok((name.parse()?, tag.try_into()?)));
        let deleted = reply.deleted.into_iter().map(|(name, at)| Ok((name.parse()?, Timestamp(at))));
        let (lock, turn) = survey.lock;
        let refusals =
            self.follow(tags.collect::<Result<_>>()?, deleted.collect::<Result<_>>()?, lock).await?;
        drop(turn);
        let mut unknown: Vec<ImageId> = parse_all(&reply.unknown)?;
        unknown.retain(|image| !self.postponed.lock().contains(image));
        for image in unknown {
            let Err(failure) = self.announce(image, &Pacer::default()).await else { continue };
            // One image that has been removed since, whose own files are at fault, or that a fetcher may not add, must not
            // keep the others out.
            let is_whole =
                move |site: &Self| Ok(site.records.get(image).is_ok() && site.manifests.is_whole(image));
            if !matches!(failure.kind, Kind::NotFound | Kind::Verification | Kind::Denied)
                && self.blocking(is_whole).await?
            {
                return Err(failure);
            }
            self.directory.warn_once(format!("cannot announce {image}: {failure}"));
        }
        Ok(refusals.map(|refusals| Followed { revision: reply.tags_revision, refusals }).unwrap_or_default())
    }

    /// Tells the tracker that the library holds `image`. That settles a draft of it.
    pub async fn announce(&self, image: ImageId, pacer: &Pacer) -> Result<()> {
        self.finish_announcing(Ahead::new(&self.tracker, pacer, None), image).await
    }

    /// What the library's other images can supply of this one, as of the last sync. The plan has no sources.
    pub async fn local_plan(&self, image: ImageId, exclusions: &Exclusions) -> Result<Plan> {
        let here = Route { caller: Some(self.name().clone()), destination: Destination::Caller };
        self.tracker.preview(image, &here, true, exclusions).await
    }

    /// Sends a digest of the holdings, and the holdings themselves only if the tracker has others.
    async fn exchange(&self, Survey { holdings, tags, checks_releases, .. }: &Survey) -> Result<SyncReply> {
        let request = |inventory| SyncRequest {
            library: Some(self.name().into()),
            inventory: Some(inventory),
            tags: texts(tags),
            spare_drafts: self.spares_drafts.load(Relaxed),
            with_releases: *checks_releases,
        };
        let mut calls = self.tracker.calls();
        let reply = calls.sync(request(Inventory::Digest(holding::digest(holdings).into()))).reply().await?;
        if reply.in_step {
            return Ok(reply);
        }
        let holdings = holdings.iter().map(|(&image, holding)| (image, holding).into()).collect();
        calls.sync(request(Inventory::Holdings(sync_request::Holdings { holdings }))).reply().await
    }

    /// None if the tag paths could not be set.
    async fn follow(
        &self,
        moved: BTreeMap<TagName, Pointer>,
        deleted: BTreeMap<TagName, Timestamp>,
        sync: Lock,
    ) -> Result<Option<Refusals>> {
        self.blocking(move |Self { directory, tags, .. }| {
            match tags.unlink_all(&deleted, &sync).and_then(|()| tags.link_all(&moved, &sync)) {
                Err(failure) if failure.kind == Kind::Denied && !directory.is_writable() => {
                    directory.warn_once(format!("this library's tag paths are out of date: {failure}"));
                    Ok(None)
                }
                linked => linked.map(Some),
            }
        })
        .await
    }
}
