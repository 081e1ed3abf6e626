//! Opens a catalog. One of a newer format is refused before anything is changed.

use std::path::Path;

use blockferry_model::failure::{Kind, Result};

use super::{
    handle::{Catalog, format_of},
    rows::Format,
    upgrade,
};
use crate::store::{CATALOG, Location, PostgresStore, RocksStore, Store};

/// Brings a catalog to the latest format.
///
/// Only a tracker that is about to serve does this. Earlier releases may still be using the catalog, and cannot
/// once it is upgraded, so no other command may do that in passing.
pub(crate) fn upgraded(catalog: Catalog) -> Result<Catalog> {
    let store = catalog.into_store();
    store.update_schema()?;
    upgrade::run(&*store)?;
    Ok(Catalog::new(store, Format::LATEST))
}

/// Opens the catalog in the format that it has, or makes one.
pub(crate) fn or_create(location: &Location) -> Result<Catalog> {
    match location {
        Location::Postgres(settings) => in_store(Box::new(PostgresStore::open(settings, true)?)),
        Location::Directory(data) => in_store(rocks(data)?),
    }
}

/// Opens one that must be there already, in the format that it has.
pub(crate) fn existing(location: &Location) -> Result<Catalog> {
    match location {
        Location::Postgres(settings) => in_store(Box::new(PostgresStore::open(settings, false)?)),
        Location::Directory(data) if data.join(CATALOG).exists() => or_create(location),
        Location::Directory(_) => Err(Kind::NotFound.because(format!("{location} holds no catalog"))),
    }
}

pub(crate) fn in_store(store: Box<dyn Store>) -> Result<Catalog> {
    let format = upgrade::settle(&*store)?;
    Ok(Catalog::new(store, format))
}

fn rocks(data: &Path) -> Result<Box<dyn Store>> {
    // Opening for writing rewrites files, which must not happen to a format that we do not know.
    // This look can fail beside a running tracker, which the opening then reports.
    if let Ok(Some(store)) = RocksStore::read_only(&data.join(CATALOG)) {
        check_known(&store)?;
    }
    Ok(Box::new(RocksStore::open(&data.join(CATALOG))?))
}

fn check_known(store: &dyn Store) -> Result<()> {
    format_of(&*store.view()?)?
        .filter(|format| !format.is_known())
        .map_or(Ok(()), |format| Err(format.unknown()))
}
