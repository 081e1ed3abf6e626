//! Credentials that are no longer good.

use std::collections::BTreeMap;

use blockferry_common::net::Identity;
use blockferry_model::{
    failure::{Kind, Result},
    names::SiteName,
    time::Timestamp,
};
use serde::{Deserialize, Serialize};

use super::{Catalog, Transaction, row};

/// All that was issued to a name up to this time. The name can be enrolled again.
#[derive(Serialize, Deserialize)]
struct Revocation(Timestamp);
row!(Revocation, Revocations, by SiteName);

impl Catalog {
    pub(crate) fn revocations(&self) -> Result<BTreeMap<SiteName, Timestamp>> {
        let rows = self.read(|txn| txn.all::<Revocation>())?;
        Ok(rows.into_iter().map(|(name, Revocation(at))| (name, at)).collect())
    }

    pub(crate) fn revoke(&self, name: &SiteName, at: Timestamp) -> Result<()> {
        self.write(|txn| {
            if txn.get::<Revocation>(name)?.is_none_or(|earlier| earlier.0 < at) {
                txn.put(name, &Revocation(at));
            }
            Ok(())
        })
    }
}

impl Transaction<'_> {
    /// Fails if the credentials have expired or been revoked, which a connection that is open does not notice.
    pub(crate) fn check_standing(&mut self, identity: &Identity) -> Result<()> {
        let name = &identity.name;
        identity.check_expiry()?;
        match self.get::<Revocation>(name)? {
            Some(Revocation(at)) if identity.issued <= at => {
                Err(Kind::Denied.because(format!("the credentials of {name} were revoked at {at}")))
            }
            _ => Ok(()),
        }
    }
}
