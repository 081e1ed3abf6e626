//! Finds a third site at which the two ends of a link can meet.

use blockferry_common::net::Access;
use blockferry_model::{
    address::Address,
    failure::{Kind, Result},
    hello::RELAY,
    ids::{LibraryId, TransferId},
};

use super::{
    handle::Catalog,
    notices::JOBS,
    rows::{LibraryRow, Relayed, Transfer},
    sites,
    transaction::Transaction,
    transfers,
};

/// For one transfer, over all its sources and attempts.
const MOST_RELAYS: usize = 1024;

/// The live sites that can be dialled and know how to relay. That on the tracker's port is first, since all reach it.
fn candidates(txn: &mut Transaction, transfer: &Transfer) -> Result<Vec<(LibraryRow, Address)>> {
    let sites = sites::all(txn)?.into_iter();
    let able = sites.filter(|site| site.hello.features.has(RELAY) && site.name.id != transfer.destination.id);
    let mut candidates =
        Vec::from_iter(able.filter_map(|site| site.address().map(|address| (site, address))));
    candidates.sort_by_key(|(_, address)| *address != Address::Tracker);
    Ok(candidates)
}

/// Whether the destination would ask for a relay, and there is one.
pub(super) fn are_possible(txn: &mut Transaction, transfer: &Transfer) -> Result<bool> {
    let asks = txn
        .get::<LibraryRow>(&transfer.destination.id)?
        .is_some_and(|library| library.hello.features.has(RELAY));
    Ok(asks && !candidates(txn, transfer)?.is_empty())
}

/// Chooses a relay that has not been `tried`, and tells the source to dial it.
pub(crate) fn arrange(
    catalog: &Catalog,
    access: &Access,
    id: TransferId,
    source: LibraryId,
    tried: &[LibraryId],
) -> Result<Relayed> {
    catalog.write(|txn| {
        txn.volatile();
        let mut transfer = transfers::running_to(txn, access, id)?;
        let is_live = txn.get::<LibraryRow>(&source)?.is_some_and(|library| library.live_daemon().is_some());
        let would_come =
            transfer.sources.contains(&source) && (is_live || transfer.pushers.contains(&source));
        let mut untried = candidates(txn, &transfer)?.into_iter();
        let chosen = untried.find(|(site, _)| site.name.id != source && !tried.contains(&site.name.id));
        let (site, address) = chosen
            .filter(|_| would_come && transfer.relays.len() < MOST_RELAYS)
            .ok_or_else(|| Kind::Unreachable.because("no site can relay for that source"))?;
        let relayed = Relayed { attempt: transfer.attempt, source, relay: site.name, address };
        transfer.relays.push(relayed.clone());
        txn.put(&id, &transfer);
        txn.notify(id);
        txn.notify(JOBS);
        Ok(relayed)
    })
}
