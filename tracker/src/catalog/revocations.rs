//! Credentials that are no longer good.

use std::collections::BTreeMap;

use blockferry_common::net::{Identity, Serial};
use blockferry_model::{
    failure::{Kind, Result},
    names::SiteName,
    time::Timestamp,
};

use super::{
    handle::Catalog,
    rows::{Certificate, Revocation},
    transaction::Transaction,
};

pub(crate) fn all(catalog: &Catalog) -> Result<BTreeMap<SiteName, Timestamp>> {
    let rows = catalog.read(|txn| txn.all::<Revocation>())?;
    Ok(rows.into_iter().map(|(name, Revocation(at))| (name, at)).collect())
}

pub(crate) fn revoke(catalog: &Catalog, name: &SiteName, at: Timestamp) -> Result<()> {
    catalog.write(|txn| {
        if txn.get::<Revocation>(name)?.is_none_or(|earlier| earlier.0 < at) {
            txn.put(name, &Revocation(at));
        }
        Ok(())
    })
}

/// One certificate is revoked under a name of its own, and so is kept and shared as a name's revocation is.
pub(crate) fn name_of(serial: Serial) -> Result<SiteName> {
    format!("serial.{serial}").parse()
}

/// When these credentials were revoked, if they were.
pub(super) fn of(txn: &mut Transaction, identity: &Identity) -> Result<Option<Timestamp>> {
    let revocations = txn.get_many::<Revocation>([&identity.name, &name_of(identity.serial())?])?;
    Ok(revocations.into_iter().flatten().map(|Revocation(at)| at).filter(|&at| identity.issued <= at).min())
}

/// Fails if the credentials have expired or been revoked, which a connection that is open does not notice. What was
/// begun with them lasts for as long as they are renewed.
pub(crate) fn check_standing(txn: &mut Transaction, identity: &Identity) -> Result<()> {
    if identity.expires.has_passed() {
        txn.get::<Certificate>(&identity.serial())?
            .as_ref()
            .map_or(identity, |latest| &latest.identity)
            .check_expiry()?;
    }
    let revoked =
        |at| Kind::Denied.because(format!("the credentials of {} were revoked at {at}", identity.name));
    of(txn, identity)?.map(revoked).map_or(Ok(()), Err)
}
