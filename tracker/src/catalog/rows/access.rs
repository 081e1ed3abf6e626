//! The rows about credentials.

use blockferry_model::{names::SiteName, time::Timestamp};

use super::{form::record, row::row};

/// In PEM.
#[derive(Clone)]
pub(crate) struct SharedAuthority {
    pub(crate) certificate: String,
    /// The key of an operator's own authority stays in their files.
    pub(crate) key: Option<String>,
}
record!(SharedAuthority { certificate: String, key: Option<String> });
row!(SharedAuthority, Authority, named "authority");

/// When credentials were last written for a name.
pub(crate) struct Enrollment(pub(crate) Timestamp);
record!(Enrollment(Timestamp));
row!(Enrollment, Enrollments, by SiteName);

/// Refuses all that was issued to a name up to this time. The name can be enrolled again.
pub(crate) struct Revocation(pub(crate) Timestamp);
record!(Revocation(Timestamp));
row!(Revocation, Revocations, by SiteName);
