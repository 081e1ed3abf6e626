//! The rows about credentials.

use blockferry_common::net::{Identity, Serial};
use blockferry_model::{names::SiteName, tag::Origin, time::Timestamp};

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

/// A certificate, as it was last renewed.
#[derive(Clone, PartialEq)]
pub(crate) struct Certificate {
    pub(crate) identity: Identity,
    /// The milliseconds of life that a renewal gives it, if its holder may ask for one.
    pub(crate) renewal: Option<u64>,
    /// The job whose ID token was traded for it.
    pub(crate) origin: Option<Origin>,
}
record!(Certificate { identity: Identity, renewal: Option<u64>, origin: Option<Origin> });
row!(Certificate, Meta, under "certificate ", by Serial);

/// What a one-time token is good for, by the hash of its secret.
pub(crate) struct Invited {
    /// Until the token is spent, it is dated as if it had been issued when the token was.
    pub(crate) certificate: Certificate,
    pub(crate) by: Option<Identity>,
    pub(crate) closes: Timestamp,
    /// The hash of the request that spent it, which may come again if its answer was lost.
    pub(crate) spent_by: Option<[u8; 32]>,
}
record!(Invited { certificate: Certificate, by: Option<Identity>, closes: Timestamp, spent_by: Option<[u8; 32]> });
row!(Invited, Meta, under "invitation ", by [u8; 32]);
