//! A daemon's line to the tracker. Its jobs follow from the catalog, so either end can restart at any time.

use std::{collections::HashSet, sync::Arc, time::Duration};

use blockferry_common::net::Access;
use blockferry_model::{
    address::Address,
    delivery::Job,
    failure::{Kind, Result, ensure, required},
    hello::Hello,
    holding::LibraryName,
    release::MOST_REFUSALS,
    time::Timestamp,
};
use blockferry_proto::{self as proto, Heartbeat, status};
use tokio::sync::watch;
use tonic::Streaming;
use uuid::Uuid;

use super::{
    gate::Gate,
    herald::Herald,
    own_site::OwnSite,
    replies::{Replies, gone},
    shared::SharedCatalog,
};
use crate::catalog::{
    jobs::Jobs,
    rows::{DaemonRow, State},
    sites,
    sites::Claim,
    transfers,
};

/// A daemon counts as live for this long after each heartbeat.
const LIVE_FOR: Duration = Duration::from_secs(20);

#[derive(Clone)]
pub(super) struct Daemons {
    pub(super) catalog: SharedCatalog,
    pub(super) gate: Gate,
    pub(super) own_site: OwnSite,
    pub(super) herald: Herald,
    /// Read once for all the daemons that attend this tracker.
    pub(super) board: watch::Receiver<Arc<Jobs>>,
}

pub(super) struct Attendance {
    daemons: Daemons,
    access: Access,
    hello: Hello,
    library: LibraryName,
    built_in: bool,
    connection: Uuid,
}

impl Daemons {
    /// Takes a daemon's first heartbeat. The one that is `built_in` shares the tracker's port.
    pub(super) async fn register(
        &self,
        access: Access,
        hello: Hello,
        built_in: bool,
        heartbeats: &mut Streaming<Heartbeat>,
    ) -> Result<Attendance> {
        let first = status::next(heartbeats).await?.ok_or_else(gone)?;
        let library = required(first.library.clone())?.try_into()?;
        let attendance = Attendance {
            daemons: self.clone(),
            access,
            hello,
            library,
            built_in,
            connection: Uuid::new_v4(),
        };
        attendance.beat(first, Claim::Open).await?;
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
            while let Some(heartbeat) = status::next(&mut heartbeats).await? {
                self.beat(heartbeat, Claim::Renew).await?;
            }
            Ok(())
        };
        let result = tokio::select! {
            result = listen => result,
            result = self.give_jobs(&jobs) => result,
        };
        tracing::info!(site = %self.library.site, "a daemon has gone");
        let (library, connection) = (self.library.id, self.connection);
        self.daemons.catalog.run(move |catalog| sites::leave(catalog, library, connection)).await?;
        result
    }

    async fn beat(&self, heartbeat: Heartbeat, claim: Claim) -> Result<()> {
        ensure(heartbeat.library == Some((&self.library).into()), "a heartbeat names another library")?;
        // `give_jobs` asks this too, but a daemon can stall that by reading no jobs.
        self.daemons.gate.check_standing(&self.access).await?;
        let url = heartbeat.url.map(|url| url.parse().map(Address::Url)).transpose()?;
        let daemon = DaemonRow {
            address: url.or(self.built_in.then_some(Address::Tracker)),
            live_until: Timestamp::now() + LIVE_FOR,
            connection: self.connection,
            tags_revision: heartbeat.tags_revision,
            capacity: heartbeat.capacity.map(TryInto::try_into).transpose()?,
        };
        let refusals = heartbeat.refusals.into_iter().take(MOST_REFUSALS);
        let refusals =
            refusals.map(|(tag, refusal)| Ok((tag.parse()?, refusal.into()))).collect::<Result<_>>()?;
        let report = heartbeat.report.map(TryInto::try_into).transpose()?;
        let (access, library, hello) = (self.access.clone(), self.library.clone(), self.hello.clone());
        self.daemons
            .catalog
            .run(move |catalog| {
                sites::attend(
                    catalog,
                    &access,
                    &library,
                    &daemon,
                    (&hello, &refusals, report.as_ref()),
                    claim,
                )
            })
            .await
    }

    async fn give_jobs(&self, replies: &Replies<proto::Job>) -> Result<()> {
        let (mut board, mut contact) = (self.daemons.board.clone(), self.daemons.catalog.news().contact());
        let (mut given, mut tags) = (HashSet::new(), None);
        loop {
            let jobs = board.borrow_and_update().clone();
            let due = jobs.of(self.library.id);
            let new = due.iter().filter(|(turn, _)| !given.contains(turn)).map(|(_, job)| job.clone());
            let moved = tags.replace(jobs.tags_revision) != Some(jobs.tags_revision);
            for job in Vec::from_iter(new.chain(moved.then_some(Job::Sync))) {
                self.daemons.gate.check_standing(&self.access).await?;
                self.give(job, replies).await?;
            }
            given = due.iter().map(|(turn, _)| *turn).collect();
            tokio::select! {
                _ = board.changed() => {}
                // The store may come back without the last reports. On a new connection all jobs are given again.
                _ = contact.changed() => return Err(Kind::Interrupted.because("the tracker lost its database")),
            }
        }
    }

    /// The daemon may have been replaced by an earlier release since the order was taken.
    async fn give(&self, job: Job, replies: &Replies<proto::Job>) -> Result<()> {
        let Daemons { catalog, own_site, herald, .. } = &self.daemons;
        if let Job::Receive(id, order) = job
            && let Err(refusal) = self.hello.meet(order.requires.names(), &self.library.site)
        {
            let (access, state) = (self.access.clone(), State::Failed(refusal));
            return match catalog.run(move |catalog| transfers::report(catalog, &access, id, &state)).await {
                // It has ended meanwhile.
                Err(failure) if failure.kind == Kind::Conflict => Ok(()),
                ended => ended.map(|transfer| herald.transfer(id, &transfer, Duration::ZERO)),
            };
        }
        replies.send(own_site.address_job(job).into()).await
    }
}
