//! Decides who is calling, and whether they may.

use blockferry_common::net::{Caller, Identity, Role};
use blockferry_model::failure::Result;
use tonic::Request;

use super::shared::SharedCatalog;
use crate::catalog::{
    libraries::{Access, require_role},
    revocations,
};

#[derive(Clone)]
pub(crate) struct Gate {
    pub(super) catalog: SharedCatalog,
    /// The identity in the tracker's own certificate, which no revocation touches.
    pub(super) itself: Option<Identity>,
}

impl Gate {
    /// Who is calling, if they have at least this role.
    pub(crate) fn authorize<T>(
        &self,
        request: &Request<T>,
        role: Role,
    ) -> impl Future<Output = Result<Access>> + use<'_, T> {
        let caller = Caller::of(request);
        async move {
            let access = caller.identity()?;
            self.check_standing(&access).await?;
            require_role(&access, role)?;
            Ok(access)
        }
    }

    /// Guards every service of the tracker's before a request is read, so that outsiders cost no memory.
    pub(crate) fn admit_reader(&self, request: &Request<()>) -> Result<()> {
        let access = Caller::of(request).identity()?;
        let Some(identity) = access.filter(|identity| Some(identity) != self.itself.as_ref()) else {
            return Ok(());
        };
        tokio::task::block_in_place(|| {
            self.catalog.direct().read(|txn| revocations::check_standing(txn, &identity))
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
}

/// The name on a caller's certificate, for the log.
pub(super) fn caller(access: &Access) -> Option<&str> {
    access.as_ref().map(|identity| identity.name.as_str())
}
