//! Turns an order into a transfer, or joins it to the one that does the same.

use std::collections::BTreeSet;

use blockferry_common::net::Access;
use blockferry_common::net::Right;
use blockferry_model::{
    delivery::{Destination, Order, Progress, Route},
    failure::{Kind, Result, required},
    hello::{Features, Hello, ON_DEMAND},
    holding::LibraryName,
    ids::{TransferId, texts},
    image::Status,
    names::SiteName,
    time::Timestamp,
};
use uuid::Uuid;

use super::{
    handle::Catalog,
    holdings, images, libraries,
    notices::JOBS,
    quotas,
    rows::{LibraryRow, Started, State, Transfer},
    sites,
    transaction::Transaction,
    transfers::LEASE,
};

/// Starts a transfer, or joins the one that does the same. The flag says that it joined. `hello` is the caller's.
pub(crate) fn start(
    catalog: &Catalog,
    access: &Access,
    hello: &Hello,
    order: Order,
    route: &Route,
    default_site: &SiteName,
) -> Result<(TransferId, Transfer, bool)> {
    catalog.write(|txn| begin(txn, access, hello, order, route, default_site))
}

pub(super) fn begin(
    txn: &mut Transaction,
    access: &Access,
    hello: &Hello,
    order: Order,
    route: &Route,
    default_site: &SiteName,
) -> Result<(TransferId, Transfer, bool)> {
    let new = propose(txn, access, order, route, default_site)?;
    let site = &new.destination.site;
    if route.caller.as_ref() == Some(&new.destination) {
        libraries::require(access, Right::Receive)?;
    }
    let receiver =
        if new.hosted_by_caller { hello.clone() } else { live_daemons_hello(txn, &new.destination)? };
    receiver.meet(order.requires.names(), site)?;
    let Started(started) = txn.get(&())?.unwrap_or_default();
    txn.put(&(), &Started(started + 1));
    let purpose = |transfer: &Transfer| {
        (
            transfer.destination.id,
            transfer.order.image,
            transfer.order.stage,
            transfer.order.requires,
            transfer.hosted_by_caller,
        )
    };
    let same = txn
        .all::<Transfer>()?
        .into_iter()
        .find(|(_, other)| other.is_running() && !new.is_on_demand() && purpose(other) == purpose(&new));
    // Read again by key, so that this step fails if the transfer ends meanwhile.
    let joined =
        same.map(|(id, _)| txn.require::<Transfer>(&id).map(|transfer| (id, transfer))).transpose()?;
    if joined.is_none() {
        quotas::charge(txn, access, &new)?;
    }
    let (id, mut transfer) = joined.clone().unwrap_or_else(|| (TransferId(Uuid::new_v4()), new.clone()));
    transfer.askers.extend(new.askers.iter().cloned());
    for &pusher in &new.pushers {
        transfer.pushers.retain(|&other| other != pusher);
        transfer.pushers.push(pusher);
        transfer.leases.entry(pusher).or_default().insert(order.image);
    }
    txn.put(&id, &transfer);
    txn.notify(JOBS);
    Ok((id, transfer, joined.is_some()))
}

fn live_daemons_hello(txn: &mut Transaction, name: &LibraryName) -> Result<Hello> {
    let (library, site) = (txn.require::<LibraryRow>(&name.id)?, &name.site);
    if library.live_daemon().is_none() {
        return Err(
            Kind::Unreachable.because(format!("the site {site} is offline; start `agent serve` there"))
        );
    }
    Ok(library.hello)
}

/// What a transfer along `route` would begin as, if the caller may ask for one.
pub(super) fn propose(
    txn: &mut Transaction,
    access: &Access,
    order: Order,
    route: &Route,
    default_site: &SiteName,
) -> Result<Transfer> {
    let number = images::get(txn, order.image)?.number;
    let caller =
        route.caller.as_ref().map(|caller| libraries::spoken_for(txn, access, caller)).transpose()?;
    let destination = match &route.destination {
        Destination::Default => served_site(txn, default_site, caller.as_ref())?,
        Destination::Site(site) => served_site(txn, site, caller.as_ref())?,
        Destination::Caller | Destination::CallerItself => required(caller.clone())?,
    };
    let site = &destination.name.site;
    let to_caller = caller.as_ref().is_some_and(|caller| caller.name == destination.name);
    if let Some(identity) = access.as_ref().filter(|_| !to_caller) {
        identity.check_push(site)?;
    }
    let mut pushers = Vec::new();
    if let Some(caller) = caller.filter(|_| !to_caller)
        && holdings::holds_soundly(txn, caller.name.id, number)?
    {
        pushers.push(caller.name.id);
    }
    let by_caller = route.destination == Destination::CallerItself;
    Ok(Transfer {
        order: if by_caller { Order { requires: Features::among([ON_DEMAND]), ..order } } else { order },
        hosted_by_caller: by_caller || to_caller && destination.live_daemon().is_none(),
        address: destination.address().filter(|_| !by_caller),
        destination: destination.name,
        leases: pushers.iter().map(|&pusher| (pusher, BTreeSet::from([order.image]))).collect(),
        pushers,
        askers: access.iter().map(ToString::to_string).collect(),
        attempt: 0,
        sources: BTreeSet::new(),
        state: State::Running(Progress { status: Status::InProgress, ..Progress::default() }),
        expires: Timestamp::now() + LEASE,
        relays: Vec::new(),
    })
}

fn served_site(txn: &mut Transaction, site: &SiteName, caller: Option<&LibraryRow>) -> Result<LibraryRow> {
    if let Some(library) =
        sites::get(txn, site)?.or(caller.filter(|caller| caller.name.site == *site).cloned())
    {
        return Ok(library);
    }
    let known = texts(sites::all(txn)?.iter().take(20).map(|library| &library.name.site)).join(", ");
    Err(Kind::NotFound.because(format!(
        "no site called {site} runs a daemon (these do: {known}); start `agent serve --site {site}` there"
    )))
}
