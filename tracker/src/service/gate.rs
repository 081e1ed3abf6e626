//! Says whether credentials that passed a handshake are still good.

use std::{collections::HashSet, sync::Arc};

use blockferry_common::net::{Access, Guard, Identity, Serial};
use blockferry_model::failure::Result;
use parking_lot::Mutex;

use super::shared::SharedCatalog;
use crate::{
    authority::LOCAL_ADMIN,
    catalog::{certificates, revocations, rows::Certificate},
};

const MOST_REMEMBERED: usize = 1 << 16;

#[derive(Clone)]
pub(crate) struct Gate {
    pub(super) catalog: SharedCatalog,
    /// The identity in the tracker's own certificate, which no revocation touches.
    pub(super) itself: Option<Identity>,
    /// Certificates that the catalog is known to list.
    pub(super) listed: Arc<Mutex<HashSet<Serial>>>,
}

impl Gate {
    pub(crate) fn guard(&self) -> Guard {
        let gate = self.clone();
        Guard::new(move |identity, _| {
            let gate = gate.clone();
            async move {
                gate.check_standing(&Some(identity.clone())).await?;
                gate.list(identity).await;
                Ok(())
            }
        })
    }

    /// Calls that last ask this again and again, so that a revocation ends them.
    pub(super) async fn check_standing(&self, access: &Access) -> Result<()> {
        match access.clone() {
            Some(identity) if *access != self.itself => {
                self.catalog.read(move |txn| revocations::check_standing(txn, &identity)).await
            }
            _ => Ok(()),
        }
    }

    /// The catalog learns here of a certificate that the first release, or a copy of the authority, has written.
    async fn list(&self, identity: Identity) {
        let is_new = {
            let mut listed = self.listed.lock();
            if listed.len() >= MOST_REMEMBERED {
                listed.clear();
            }
            listed.insert(identity.serial())
        };
        if is_new && self.itself.as_ref() != Some(&identity) && identity.name.as_str() != LOCAL_ADMIN {
            let certificate = Certificate::new(identity, false);
            if let Err(failure) =
                self.catalog.run(move |catalog| certificates::note(catalog, &certificate)).await
            {
                tracing::info!("cannot list a certificate: {failure}");
            }
        }
    }
}

/// The name on a caller's certificate, for the log.
pub(super) fn caller(access: &Access) -> Option<&str> {
    access.as_ref().map(|identity| identity.name.as_str())
}
