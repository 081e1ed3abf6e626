//! Signatures of releases, and the keys that a site trusts. Both are in OpenSSH's own formats.

mod policy;
mod signature;
mod signers;

pub use policy::{Quorum, Shortfall, Trust};
pub use signature::{fingerprint, signed_data, signer, wrap};
pub use signers::Signers;
