//! What each library holds.

use std::time::Duration;

use blockferry_common::net::Access;
use blockferry_common::net::Right;
use blockferry_model::{
    failure::Result,
    hello::Hello,
    holding::{Holding, Holdings, LibraryName},
    ids::{ImageId, LibraryId},
    image::Description,
    manifest::Root,
    time::Timestamp,
};
use blockferry_planner::{
    matrix::{ImageNumber, ImageSet},
    plan::Shelf,
};

use super::{
    handle::Catalog,
    images,
    images::{Sent, Wanting},
    libraries,
    rows::{HoldingsRow, ImageRow, LibraryRow},
    transaction::Transaction,
};

/// A library that runs no daemon is forgotten when it has not been seen for this long.
const FORGET_AFTER: Duration = Duration::from_secs(7 * 24 * 60 * 60);
/// Images withdrawn in one step.
const WITHDRAWALS: usize = 16;

/// What an announcement is about.
pub(crate) struct Opening {
    pub(crate) access: Access,
    pub(crate) library: LibraryName,
    pub(crate) root: Root,
    pub(crate) holding: Holding,
    pub(crate) description: Description,
}

pub(super) fn shelf(txn: &mut Transaction, library: LibraryId) -> Result<Shelf> {
    Ok(txn.get(&library)?.unwrap_or_default())
}

/// All that a library holds, soundly or not.
pub(super) fn columns(txn: &mut Transaction, library: LibraryId) -> Result<ImageSet> {
    shelf(txn, library).map(|shelf| shelf.sound | shelf.suspect)
}

pub(super) fn holds_soundly(txn: &mut Transaction, library: LibraryId, image: ImageNumber) -> Result<bool> {
    Ok(shelf(txn, library)?.sound.contains(image.0))
}

pub(crate) fn of(txn: &mut Transaction, library: LibraryId) -> Result<Holdings> {
    Ok(txn.get::<HoldingsRow>(&library)?.unwrap_or_default().0)
}

/// Records that a library holds an image, or says what must be sent first.
pub(crate) fn hold(catalog: &Catalog, opening: &Opening, sent: &Sent) -> Result<Option<Wanting>> {
    let (Opening { access, library, root, holding, description }, image) = (opening, opening.root.image());
    catalog.write_matrix(|txn, counters| {
        libraries::enter(txn, access, library)?;
        let publishes = libraries::require(access, Right::Publish);
        if publishes.is_err() && txn.get::<ImageRow>(&image)?.is_none() {
            return publishes.map(|()| None);
        }
        let mut row = match images::enter(txn, counters, *root, library.id, sent)? {
            Ok(row) => row,
            Err(wanting) => return Ok(Some(wanting)),
        };
        let (before, may_be_new) = (row.description.clone(), !matches!(sent, Sent::Nothing { .. }));
        publishes.iter().try_for_each(|()| row.description.merge(description.clone()))?;
        if may_be_new || row.description != before || of(txn, library.id)?.get(&image) != Some(holding) {
            set(txn, library.id, vec![(image, row, Some(holding.clone()))])?;
        }
        Ok(None)
    })
}

/// Notes that a library has been seen, and which release spoke for it. Gives what the catalog believes that it holds.
pub(crate) fn check_in(
    catalog: &Catalog,
    access: &Access,
    name: &LibraryName,
    hello: &Hello,
) -> Result<Holdings> {
    catalog.write(|txn| {
        txn.volatile();
        let library = libraries::enter(txn, access, name)?;
        // A command may be of another release than the daemon whose library it shares.
        if library.daemon.is_none() && library.hello != *hello {
            txn.put(&name.id, &LibraryRow { hello: hello.clone(), last_seen: Timestamp::now(), ..library });
        }
        of(txn, name.id)
    })
}

/// Makes a library's holdings these. Returns the images among them that the catalog lacks.
pub(crate) fn replace(
    catalog: &Catalog,
    access: &Access,
    library: &LibraryName,
    holdings: &Holdings,
) -> Result<Vec<ImageId>> {
    loop {
        let (unknown, done) = catalog.write_matrix(|txn, _| {
            libraries::enter(txn, access, library)?;
            let before = of(txn, library.id)?;
            let gone: Vec<_> = before.keys().filter(|image| !holdings.contains_key(image)).collect();
            let changed = holdings.keys().filter(|image| before.get(image) != holdings.get(image));
            let images: Vec<ImageId> =
                changed.chain(gone.iter().copied().take(WITHDRAWALS)).copied().collect();
            let (mut changes, mut unknown) = (Vec::new(), Vec::new());
            for (image, row) in images.iter().zip(txn.get_many(&images)?) {
                match row {
                    Some(row) => changes.push((*image, row, holdings.get(image).cloned())),
                    None => unknown.push(*image),
                }
            }
            if !changes.is_empty() {
                set(txn, library.id, changes)?;
            }
            Ok((unknown, gone.len() <= WITHDRAWALS))
        })?;
        if done {
            return Ok(unknown);
        }
    }
}

/// Forgets libraries with no daemon that have long been unseen. One that returns announces again.
pub(crate) fn forget_libraries(catalog: &Catalog, now: Timestamp) -> Result<()> {
    let lapsed = |library: &LibraryRow| library.daemon.is_none() && library.last_seen + FORGET_AFTER <= now;
    for (id, library) in
        catalog.read(|txn| txn.all::<LibraryRow>())?.into_iter().filter(|(_, library)| lapsed(library))
    {
        catalog.write_matrix(|txn, _| {
            if txn.get(&id)?.as_ref() == Some(&library) { forget(txn, id) } else { Ok(()) }
        })?;
    }
    Ok(())
}

/// Takes a library out of the catalog, with all that it holds.
pub(super) fn forget(txn: &mut Transaction, library: LibraryId) -> Result<()> {
    let images: Vec<_> = of(txn, library)?.into_keys().collect();
    let rows = txn.require_many(&images)?;
    txn.delete::<LibraryRow>(&library);
    set(txn, library, images.into_iter().zip(rows).map(|(image, row)| (image, row, None)).collect())
}

/// Sets what a library holds of some images: in its holdings, on its shelf, and in the images' own rows.
fn set(
    txn: &mut Transaction,
    library: LibraryId,
    changes: Vec<(ImageId, ImageRow, Option<Holding>)>,
) -> Result<()> {
    let (mut holdings, mut shelf) = (of(txn, library)?, shelf(txn, library)?);
    for (image, mut row, holding) in changes {
        let ImageNumber(number) = row.number;
        shelf.sound.remove(number);
        shelf.suspect.remove(number);
        if let Some(holding) = holding {
            if holding.is_sound() { &mut shelf.sound } else { &mut shelf.suspect }.insert(number);
            row.libraries.insert(library);
            holdings.insert(image, holding);
        } else {
            row.libraries.remove(&library);
            holdings.remove(&image);
        }
        if row.libraries.is_empty() { images::retire(txn, image, &row)? } else { txn.put(&image, &row) }
    }
    if holdings.is_empty() {
        txn.delete::<HoldingsRow>(&library);
        txn.delete::<Shelf>(&library);
    } else {
        shelf.sound.optimize();
        txn.put(&library, &HoldingsRow(holdings));
        txn.put(&library, &shelf);
    }
    Ok(())
}
