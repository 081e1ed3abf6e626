//! What running transfers keep from being removed, and allow to be read.

use blockferry_common::net::Access;
use blockferry_common::net::Right;
use blockferry_model::{
    failure::{Kind, Result},
    holding::LibraryName,
    ids::{ImageId, LibraryId, TransferId, texts},
};
use blockferry_proto::Grant;

use super::{
    errands, libraries,
    rows::{LibraryRow, Transfer},
    transaction::Transaction,
    transfers,
};

pub(crate) fn is_leased(
    txn: &mut Transaction,
    access: &Access,
    library: &LibraryName,
    image: ImageId,
) -> Result<bool> {
    libraries::spoken_for(txn, access, library)?;
    // Until it has a plan, a transfer may need any copy of its image.
    let leases = |transfer: &Transfer| {
        (transfer.order.image == image && (transfer.attempt == 0 || transfer.destination.id == library.id))
            || transfer.leases.get(&library.id).is_some_and(|images| images.contains(&image))
    };
    // The lease's date counts too, since a tracker whose disk is full cannot mark a transfer as failed.
    let live = |transfer: &Transfer| transfer.is_running() && !transfer.expires.has_passed();
    Ok(txn.all::<Transfer>()?.iter().any(|(_, transfer)| live(transfer) && leases(transfer)))
}

/// The images that a source may read for a transfer, if each end is who it must be. A relay that the tracker has chosen
/// may stand in for either.
pub(crate) fn grant(
    txn: &mut Transaction,
    id: TransferId,
    source: (LibraryId, &Access),
    destination: (LibraryId, &Access),
) -> Result<Grant> {
    libraries::require(destination.1, Right::Receive)?;
    let transfer = transfers::running(txn, id)?;
    let relays = Vec::from_iter(transfer.relays_of(source.0).map(|relayed| relayed.relay.id));
    let refused = || Kind::Denied.because("the tracker has granted no such transfer");
    let check = |txn: &mut Transaction, access, end: &LibraryRow| {
        for relay in txn.get_many(&relays)?.iter().flatten() {
            if libraries::check_speaker(txn, access, relay).is_ok() {
                return Ok(());
            }
        }
        libraries::check_speaker(txn, access, end)
    };
    let receiver = libraries::spoken_for(txn, &None, &transfer.destination)?;
    check(txn, destination.1, &receiver)?;
    let images = transfer
        .leases
        .get(&source.0)
        .filter(|_| transfer.destination.id == destination.0 && source.0 != destination.0);
    let (images, supplier) = (images.ok_or_else(refused)?, txn.get(&source.0)?.ok_or_else(refused)?);
    check(txn, source.1, &supplier)?;
    let image = transfer.order.image;
    Ok(Grant {
        images: texts(images),
        relays: texts(&relays),
        source_awaits_image: errands::is_running(txn, source.0, image)?,
        destination_forwards: errands::of(txn, destination.0, image)?
            .is_some_and(|errand| errand.is_first_try()),
    })
}
