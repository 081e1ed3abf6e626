//! What the HTTP port tells of, and to whom.

use blockferry_common::metrics::Transfers;
use blockferry_common::net::Guard;
use blockferry_model::names::SiteName;

use crate::service::SharedCatalog;

#[derive(Clone)]
pub(crate) struct Subject {
    pub(crate) catalog: SharedCatalog,
    pub(crate) default_site: SiteName,
    pub(crate) counts: Transfers,
    pub(crate) guard: Guard,
    /// The listener has been declared open to all.
    pub(crate) insecure: bool,
}
