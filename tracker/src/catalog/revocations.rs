//! Credentials that are no longer good.

use std::collections::BTreeMap;

use blockferry_common::net::Identity;
use blockferry_model::{
    failure::{Kind, Result},
    names::SiteName,
    time::Timestamp,
};

use super::{handle::Catalog, rows::Revocation, transaction::Transaction};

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

/// Fails if the credentials have expired or been revoked, which a connection that is open does not notice.
pub(crate) fn check_standing(txn: &mut Transaction, identity: &Identity) -> Result<()> {
    let name = &identity.name;
    identity.check_expiry()?;
    match txn.get::<Revocation>(name)? {
        Some(Revocation(at)) if identity.issued <= at => {
            Err(Kind::Denied.because(format!("the credentials of {name} were revoked at {at}")))
        }
        _ => Ok(()),
    }
}
