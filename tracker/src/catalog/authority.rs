//! What trackers that share a store know of their one certificate authority.

use blockferry_model::{failure::Result, names::SiteName, time::Timestamp};

use super::{
    handle::Catalog,
    rows::{Enrollment, SharedAuthority},
    transaction::Transaction,
};

/// The authority of whichever tracker proposed one first.
pub(crate) fn agree(catalog: &Catalog, proposed: &SharedAuthority) -> Result<SharedAuthority> {
    catalog.write(|txn| {
        Ok(txn.get(&())?.unwrap_or_else(|| {
            txn.put(&(), proposed);
            proposed.clone()
        }))
    })
}

pub(crate) fn exists(catalog: &Catalog) -> Result<bool> {
    catalog.read(|txn| Ok(txn.get::<SharedAuthority>(&())?.is_some()))
}

pub(crate) fn enroll(catalog: &Catalog, name: &SiteName, at: Timestamp) -> Result<()> {
    catalog.write(|txn| note_enrollment(txn, name, at))
}

pub(super) fn note_enrollment(txn: &mut Transaction, name: &SiteName, at: Timestamp) -> Result<()> {
    if txn.get::<Enrollment>(name)?.is_none_or(|earlier| earlier.0 < at) {
        txn.put(name, &Enrollment(at));
    }
    Ok(())
}

pub(crate) fn enrolled(catalog: &Catalog, name: &SiteName) -> Result<Option<Timestamp>> {
    catalog.read(|txn| Ok(txn.get::<Enrollment>(name)?.map(|enrollment| enrollment.0)))
}
