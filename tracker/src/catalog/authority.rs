//! What trackers that share a store know of their one certificate authority.

use blockferry_model::{failure::Result, names::SiteName, time::Timestamp};
use serde::{Deserialize, Serialize};

use super::{Catalog, row};

/// In PEM.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct SharedAuthority {
    pub(crate) certificate: String,
    /// The key of an operator's own authority stays in their files.
    pub(crate) key: Option<String>,
}
row!(SharedAuthority, Authority, named "authority");

/// When credentials were last written for a name.
#[derive(Serialize, Deserialize)]
struct Enrollment(Timestamp);
row!(Enrollment, Enrollments, by SiteName);

impl Catalog {
    /// The authority of whichever tracker offered one first.
    pub(crate) fn agree_on_authority(&self, offer: &SharedAuthority) -> Result<SharedAuthority> {
        self.write(|txn| {
            Ok(txn.get(&())?.unwrap_or_else(|| {
                txn.put(&(), offer);
                offer.clone()
            }))
        })
    }

    pub(crate) fn has_authority(&self) -> Result<bool> {
        self.read(|txn| Ok(txn.get::<SharedAuthority>(&())?.is_some()))
    }

    pub(crate) fn enroll(&self, name: &SiteName, at: Timestamp) -> Result<()> {
        self.write(|txn| {
            if txn.get::<Enrollment>(name)?.is_none_or(|earlier| earlier.0 < at) {
                txn.put(name, &Enrollment(at));
            }
            Ok(())
        })
    }

    pub(crate) fn enrolled(&self, name: &SiteName) -> Result<Option<Timestamp>> {
        self.read(|txn| Ok(txn.get::<Enrollment>(name)?.map(|enrollment| enrollment.0)))
    }
}
