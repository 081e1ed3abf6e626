//! Gets drafts replaced by manifests in full, where the destination of their push does not do that in time.

use std::time::Duration;

use blockferry_model::{
    failure::Result,
    holding::Holdings,
    ids::{ImageId, LibraryId, TransferId},
    time::Timestamp,
};

use super::{
    drafts,
    handle::Catalog,
    holdings, images,
    manifests::Marks,
    rows::{Draft, LibraryRow, Transfer},
    transaction::Transaction,
};

/// How long plans wait for a manifest. They then make do with the draft, if they can.
pub(crate) const LONGEST_WAIT: Duration = Duration::from_secs(45);
/// A daemon syncs all the time, also in the moments before a push from its library has a transfer.
const SPARED_BY_DAEMONS: Duration = Duration::from_secs(60);
/// As long as a destination keeps what a failed push brought.
const SPARED_BY_PUSHES: Duration = Duration::from_secs(24 * 60 * 60);

/// The drafts among a library's holdings that it is to announce in full now.
pub(crate) fn due(
    txn: &mut Transaction,
    library: LibraryId,
    held: &Holdings,
    is_pushing: bool,
) -> Result<Vec<ImageId>> {
    let mut drafts = drafts::all(txn)?;
    drafts.retain(|image, _| held.contains_key(image));
    if drafts.is_empty() {
        return Ok(Vec::new());
    }
    let (transfers, has_daemon) =
        (txn.all::<Transfer>()?, txn.require::<LibraryRow>(&library)?.live_daemon().is_some());
    let spared_for = match (is_pushing, has_daemon) {
        (true, _) => SPARED_BY_PUSHES,
        (false, true) => SPARED_BY_DAEMONS,
        (false, false) => Duration::ZERO,
    };
    drafts.retain(|image, draft| {
        let mut transfers =
            transfers.iter().map(|(_, transfer)| transfer).filter(|each| each.order.image == *image);
        if draft.awaited_until.is_some() {
            true
        } else if draft.author == library {
            // One that has just failed may be about to be tried again.
            !transfers.any(|each| each.is_running() || has_daemon) && (draft.made + spared_for).has_passed()
        } else {
            // Such a transfer ends with an announcement.
            !transfers.any(|each| each.is_running() && each.destination.id == library)
        }
    });
    Ok(drafts.into_keys().collect())
}

/// Whether a site that runs has received an image, and has yet to settle its draft.
pub(crate) fn is_under_way(txn: &mut Transaction) -> Result<bool> {
    for (image, draft) in drafts::all(txn)? {
        let mut receivers = images::get(txn, image)?.libraries;
        receivers.remove(&draft.author);
        if txn.require_many::<LibraryRow>(&receivers)?.iter().any(|library| library.live_daemon().is_some()) {
            return Ok(true);
        }
    }
    Ok(false)
}

pub(crate) fn is_awaited(txn: &mut Transaction, image: ImageId) -> Result<bool> {
    Ok(drafts::all(txn)?.get(&image).is_some_and(|draft| draft.awaited_until.is_some()))
}

/// Asks for the manifests without which a transfer cannot be planned, or compared with the `others`, exactly.
/// Says whether any is still worth waiting for.
pub(super) fn ask_for(
    catalog: &Catalog,
    transfer: impl Fn(&mut Transaction) -> Result<Transfer>,
    others: &[ImageId],
    marks: Marks,
) -> Result<bool> {
    catalog.write(|txn| {
        txn.volatile();
        let drafts = drafts::all(txn)?;
        if drafts.values().all(|draft| draft.basis.is_none() && marks == Marks::Names) {
            return Ok(false);
        }
        let (transfer, mut waits) = (transfer(txn)?, false);
        let (held, columns) =
            (holdings::of(txn, transfer.destination.id)?, holdings::columns(txn, transfer.destination.id)?);
        for (image, draft) in drafts {
            let is_in_the_way = match &draft.basis {
                _ if image == transfer.order.image && marks == Marks::Seals => true,
                None => false,
                Some(basis) if image == transfer.order.image => {
                    !others.is_empty() || !columns.is_subset(basis)
                }
                Some(_) => others.contains(&image) || held.contains_key(&image),
            };
            waits |= is_in_the_way && ask(txn, image, draft)?;
        }
        Ok(waits)
    })
}

fn ask(txn: &mut Transaction, image: ImageId, draft: Draft) -> Result<bool> {
    if let Some(until) = draft.awaited_until {
        return Ok(!until.has_passed());
    }
    let is_pushed = |(_, transfer): &(TransferId, Transfer)| {
        transfer.is_running() && transfer.order.image == image && !transfer.pushers.is_empty()
    };
    let (pushes, holders) =
        (Vec::from_iter(txn.all()?.into_iter().filter(is_pushed)), images::get(txn, image)?.libraries);
    let holders = txn.require_many::<LibraryRow>(&holders)?;
    if pushes.is_empty() && holders.iter().all(|holder| holder.live_daemon().is_none()) {
        return Ok(false);
    }
    pushes.into_iter().for_each(|(id, _)| txn.notify(id));
    drafts::set(txn, image, Some(Draft { awaited_until: Some(Timestamp::now() + LONGEST_WAIT), ..draft }))?;
    Ok(true)
}
