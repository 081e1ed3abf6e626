//! Transfers: who takes part in each, what each leases, and how each ends.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use blockferry_common::net::Role;
use blockferry_model::{
    address::Address,
    delivery::{Destination, Dial, Job, Order, Progress, Receipt, Route},
    failure::{Failure, Kind, Result, required},
    holding::LibraryName,
    ids::{ImageId, LibraryId, TransferId, texts},
    image::Status,
    names::SiteName,
    time::Timestamp,
};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{Access, Catalog, JOBS, LibraryRow, Transaction, row};

/// A transfer fails when its destination has not reported for this long, and is forgotten as long after its end.
pub(crate) const LEASE: Duration = Duration::from_secs(20);

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Transfer {
    pub(crate) order: Order,
    pub(crate) destination: LibraryName,
    /// The destination has no daemon, so the command that asked does the receiving.
    pub(crate) hosted_by_caller: bool,
    /// Where the destination can be dialled.
    pub(super) address: Option<Address>,
    /// Libraries whose own commands offer the image, latest last.
    pub(super) pushers: Vec<LibraryId>,
    /// The identities of those who asked for it. There are none without TLS.
    askers: BTreeSet<String>,
    pub(super) attempt: u32,
    /// The sources of the latest plan.
    pub(super) sources: BTreeSet<LibraryId>,
    /// The holders that its plans have named, at the sources and the destination.
    pub(super) leases: BTreeMap<LibraryId, BTreeSet<ImageId>>,
    pub(crate) state: State,
    expires: Timestamp,
}
row!(Transfer, Transfers, by TransferId);

#[derive(Clone, Serialize, Deserialize)]
pub(crate) enum State {
    Running(Progress),
    Done(Receipt),
    Failed(Failure),
}

/// Starting a transfer changes this, so that two that would do the same cannot both start.
#[derive(Default, Serialize, Deserialize)]
struct Started(u64);
row!(Started, Meta, named "transfers");

impl Transfer {
    fn is_running(&self) -> bool {
        matches!(self.state, State::Running(_))
    }

    /// What a library's daemon, or else a command that speaks for it, has to do now, with the attempt it is for.
    pub(crate) fn job_for(&self, id: TransferId, library: LibraryId, daemon: bool) -> Option<(Job, u32)> {
        if !self.is_running() {
            return None;
        }
        if library == self.destination.id {
            return (daemon != self.hosted_by_caller).then_some((Job::Receive(id, self.order), 0));
        }
        // A command supplies what it offered, so that its limit and its count of bytes cover the link.
        let offered = self.pushers.contains(&library);
        let (address, attempt) = (self.address.clone()?, self.attempt);
        let supply = Dial {
            transfer: id,
            attempt,
            library: self.destination.id,
            site: self.destination.site.clone(),
            address,
        };
        (self.sources.contains(&library) && daemon != offered).then_some((Job::Supply(supply), attempt))
    }
}

impl Transaction<'_> {
    /// What a transfer along `route` would begin as, if the caller may ask for one.
    pub(super) fn new_transfer(
        &mut self,
        access: &Access,
        order: Order,
        route: &Route,
        default_site: &SiteName,
    ) -> Result<Transfer> {
        let number = self.image(order.image)?.number;
        let caller = route.caller.as_ref().map(|caller| self.library_of(access, caller)).transpose()?;
        let destination = match &route.destination {
            Destination::Default => self.served_site(default_site, caller.as_ref())?,
            Destination::Site(site) => self.served_site(site, caller.as_ref())?,
            Destination::Caller => required(caller.clone())?,
        };
        let site = &destination.name.site;
        let to_caller = caller.as_ref().is_some_and(|caller| caller.name == destination.name);
        if let Some(identity) = access.as_ref().filter(|identity| !to_caller && !identity.may_push_to(site)) {
            return Err(Kind::Denied.because(format!(
                "{} may push only to {}, not to {site}",
                identity.name,
                identity.sites.join(", ")
            )));
        }
        let mut pushers = Vec::new();
        if let Some(caller) = caller.filter(|_| !to_caller)
            && self.shelf(caller.name.id)?.sound.contains(number.0)
        {
            pushers.push(caller.name.id);
        }
        Ok(Transfer {
            order,
            hosted_by_caller: to_caller && destination.live_daemon().is_none(),
            address: destination.address(),
            destination: destination.name,
            leases: pushers.iter().map(|&pusher| (pusher, BTreeSet::from([order.image]))).collect(),
            pushers,
            askers: access.iter().map(ToString::to_string).collect(),
            attempt: 0,
            sources: BTreeSet::new(),
            state: State::Running(Progress { status: Status::InProgress, ..Progress::default() }),
            expires: Timestamp::now() + LEASE,
        })
    }

    fn served_site(&mut self, site: &SiteName, caller: Option<&LibraryRow>) -> Result<LibraryRow> {
        if let Some(library) = self.site(site)?.or(caller.filter(|caller| caller.name.site == *site).cloned())
        {
            return Ok(library);
        }
        let known = texts(self.sites()?.iter().take(20).map(|library| &library.name.site)).join(", ");
        Err(Kind::NotFound.because(format!(
            "no site called {site} runs a daemon (these do: {known}); start `agent serve --site {site}` there"
        )))
    }

    pub(super) fn running_transfer(&mut self, id: TransferId) -> Result<Transfer> {
        self.get(&id)?
            .filter(Transfer::is_running)
            .ok_or_else(|| Kind::Conflict.because(format!("the transfer {id} is not running")))
    }

    /// A running transfer whose destination the caller may speak for.
    pub(super) fn transfer_to(&mut self, access: &Access, id: TransferId) -> Result<Transfer> {
        let transfer = self.running_transfer(id)?;
        self.library_of(access, &transfer.destination)?;
        Ok(transfer)
    }

    /// Fails once all who asked have lost their credentials. The sites would otherwise go on without them.
    fn check_askers(&mut self, transfer: &Transfer) -> Result<()> {
        let mut standing = Ok(());
        for asker in &transfer.askers {
            standing = self.check_standing(&asker.parse()?);
            if standing.is_ok() {
                break;
            }
        }
        standing
    }

    pub(crate) fn is_leased(
        &mut self,
        access: &Access,
        library: &LibraryName,
        image: ImageId,
    ) -> Result<bool> {
        self.library_of(access, library)?;
        // Until it has a plan, a transfer may need any copy of its image.
        let leases = |transfer: &Transfer| {
            (transfer.order.image == image
                && (transfer.attempt == 0 || transfer.destination.id == library.id))
                || transfer.leases.get(&library.id).is_some_and(|images| images.contains(&image))
        };
        // With the tracker's disk full, a transfer cannot be marked as lapsed.
        let live = |transfer: &Transfer| transfer.is_running() && !transfer.expires.has_passed();
        Ok(self.all::<Transfer>()?.iter().any(|(_, transfer)| live(transfer) && leases(transfer)))
    }

    /// The images that a source may read for a transfer, if each end is who it must be.
    pub(crate) fn grant(
        &mut self,
        id: TransferId,
        source: (LibraryId, &Access),
        destination: (LibraryId, &Access),
    ) -> Result<BTreeSet<ImageId>> {
        destination.1.as_ref().map_or(Ok(()), |identity| identity.require(Role::Site))?;
        let mut transfer = self.transfer_to(destination.1, id)?;
        let images = transfer
            .leases
            .remove(&source.0)
            .filter(|_| transfer.destination.id == destination.0 && source.0 != destination.0);
        let refused = || Kind::Denied.because("the tracker has granted no such transfer");
        let (images, library) = (images.ok_or_else(refused)?, self.get(&source.0)?.ok_or_else(refused)?);
        self.check_speaker(source.1, &library).map(|()| images)
    }
}

impl Catalog {
    /// Starts a transfer, or joins the one that does the same. The flag says that it joined.
    pub(crate) fn start_transfer(
        &self,
        access: &Access,
        order: Order,
        route: &Route,
        default_site: &SiteName,
    ) -> Result<(TransferId, Transfer, bool)> {
        self.write(|txn| {
            let new = txn.new_transfer(access, order, route, default_site)?;
            let site = &new.destination.site;
            if route.caller.as_ref() == Some(&new.destination) {
                access.as_ref().map_or(Ok(()), |identity| identity.require(Role::Site))?;
            } else if txn.require::<LibraryRow>(&new.destination.id)?.live_daemon().is_none() {
                return Err(Kind::Unreachable
                    .because(format!("the site {site} is offline; start `agent serve` there")));
            }
            let Started(started) = txn.get(&())?.unwrap_or_default();
            txn.put(&(), &Started(started + 1));
            let purpose = |transfer: &Transfer| {
                (
                    transfer.destination.id,
                    transfer.order.image,
                    transfer.order.stage,
                    transfer.hosted_by_caller,
                )
            };
            let same = txn
                .all::<Transfer>()?
                .into_iter()
                .find(|(_, other)| other.is_running() && purpose(other) == purpose(&new));
            // Read again by key, so that this step fails if the transfer ends meanwhile.
            let joined = same
                .map(|(id, _)| txn.require::<Transfer>(&id).map(|transfer| (id, transfer)))
                .transpose()?;
            let (id, mut transfer) =
                joined.clone().unwrap_or_else(|| (TransferId(Uuid::new_v4()), new.clone()));
            transfer.askers.extend(new.askers.iter().cloned());
            for &pusher in &new.pushers {
                transfer.pushers.retain(|&other| other != pusher);
                transfer.pushers.push(pusher);
                transfer.leases.entry(pusher).or_default().insert(order.image);
            }
            txn.put(&id, &transfer);
            txn.notify(JOBS);
            Ok((id, transfer, joined.is_some()))
        })
    }

    /// Takes the destination's report, which renews the lease. Returns the destination's site.
    pub(crate) fn report(&self, access: &Access, id: TransferId, state: &State) -> Result<SiteName> {
        self.write(|txn| {
            txn.volatile();
            let transfer = txn.transfer_to(access, id)?;
            match state {
                State::Running(_) => txn.check_askers(&transfer)?,
                State::Done(receipt) => txn.count_savings(receipt)?,
                State::Failed(_) => {}
            }
            let site = transfer.destination.site.clone();
            txn.put(&id, &Transfer { state: state.clone(), expires: Timestamp::now() + LEASE, ..transfer });
            txn.notify(id);
            Ok(site)
        })
    }

    /// Fails transfers whose destinations have gone silent, and returns them. Forgets those that ended a while ago.
    pub(crate) fn expire_transfers(&self) -> Result<Vec<(TransferId, Transfer)>> {
        self.write(|txn| {
            txn.volatile();
            let mut failed = Vec::new();
            for (id, _) in
                txn.all::<Transfer>()?.into_iter().filter(|(_, transfer)| transfer.expires.has_passed())
            {
                let transfer: Transfer = txn.require(&id)?;
                if transfer.is_running() {
                    let failure =
                        Kind::Interrupted.because(format!("{} stopped answering", transfer.destination.site));
                    let (state, expires) = (State::Failed(failure), Timestamp::now() + LEASE);
                    let transfer = Transfer { state, expires, ..transfer };
                    txn.put(&id, &transfer);
                    failed.push((id, transfer));
                } else {
                    txn.delete::<Transfer>(&id);
                }
            }
            Ok(failed)
        })
    }
}
