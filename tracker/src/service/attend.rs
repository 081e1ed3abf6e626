//! A daemon's line to the tracker. Its jobs follow from the catalog, so either end can restart at any time.

use std::{collections::HashSet, time::Duration};

use blockferry_common::{
    delivery::Job,
    failure::{Result, ensure, required},
    holding::LibraryName,
    net::Address,
    time::Timestamp,
};
use blockferry_proto::{self as proto, Heartbeat};
use tonic::Streaming;
use uuid::Uuid;

use super::{Replies, Service, gone};
use crate::catalog::{Access, DaemonRow, Transfer};

/// A daemon counts as live for this long after each heartbeat.
const LIVE_FOR: Duration = Duration::from_secs(20);
/// How often to look for changes that no one in this process announced.
pub(super) const LOOK_EVERY: Duration = Duration::from_millis(500);

pub(super) struct Attendance {
    service: Service,
    access: Access,
    library: LibraryName,
    built_in: bool,
    connection: Uuid,
}

impl Service {
    /// Takes a daemon's first heartbeat. The one that is `built_in` shares the tracker's port.
    pub(super) async fn register(
        &self,
        access: Access,
        built_in: bool,
        heartbeats: &mut Streaming<Heartbeat>,
    ) -> Result<Attendance> {
        let first = heartbeats.message().await?.ok_or_else(gone)?;
        let library = required(first.library.clone())?.try_into()?;
        let attendance =
            Attendance { service: self.clone(), access, library, built_in, connection: Uuid::new_v4() };
        attendance.beat(first).await?;
        Ok(attendance)
    }
}

impl Attendance {
    pub(super) async fn run(
        self,
        mut heartbeats: Streaming<Heartbeat>,
        jobs: Replies<proto::Job>,
    ) -> Result<()> {
        tracing::info!(site = %self.library.site, "a daemon has connected");
        let listen = async {
            while let Some(heartbeat) = heartbeats.message().await? {
                self.beat(heartbeat).await?;
            }
            Ok(())
        };
        let result = tokio::select! {
            result = listen => result,
            result = self.give_jobs(&jobs) => result,
        };
        tracing::info!(site = %self.library.site, "a daemon has gone");
        let (library, connection) = (self.library.id, self.connection);
        self.service.with_catalog(move |catalog| catalog.leave(library, connection)).await?;
        result
    }

    async fn beat(&self, heartbeat: Heartbeat) -> Result<()> {
        ensure(heartbeat.library == Some((&self.library).into()), "a heartbeat names another library")?;
        // Asked here too, since a daemon that reads no jobs stops the other loop.
        self.service.check_standing(&self.access).await?;
        let url = heartbeat.url.map(|url| url.parse().map(Address::Url)).transpose()?;
        let daemon = DaemonRow {
            address: if self.built_in { Some(Address::Tracker) } else { url },
            live_until: Timestamp::now() + LIVE_FOR,
            connection: self.connection,
            tags_revision: heartbeat.tags_revision,
            capacity: heartbeat.capacity.map(TryInto::try_into).transpose()?,
        };
        let (access, library, force) = (self.access.clone(), self.library.clone(), self.built_in);
        self.service.with_catalog(move |catalog| catalog.attend(&access, &library, &daemon, force)).await
    }

    async fn give_jobs(&self, jobs: &Replies<proto::Job>) -> Result<()> {
        let (mut changes, mut given, mut tags) =
            (self.service.catalog.jobs_changed.subscribe(), HashSet::new(), None);
        loop {
            self.service.check_standing(&self.access).await?;
            let (transfers, revision) =
                self.service.read(|txn| Ok((txn.all::<Transfer>()?, txn.tags_revision()?))).await?;
            let mut due = HashSet::new();
            for (id, transfer) in transfers {
                let Some((job, attempt)) = transfer.job_for(id, self.library.id, true) else { continue };
                if due.insert((id, attempt)) && !given.contains(&(id, attempt)) {
                    jobs.send(job.into()).await?;
                }
            }
            given = due;
            if tags.replace(revision) != Some(revision) {
                jobs.send(Job::Sync.into()).await?;
            }
            let _ = tokio::time::timeout(LOOK_EVERY, changes.changed()).await;
        }
    }
}
