//! Why the server is not believed.

use std::sync::Arc;

use blockferry_model::time::Timestamp;
use rustls::{Error, OtherError};

#[derive(Debug, thiserror::Error)]
pub(super) enum Distrust {
    #[error("the server's certificate is not from an authority in sslrootcert that is valid now")]
    UnknownIssuer,
    #[error(
        "the certificate of {subject:?} is valid from {from} to {until}, and this machine's clock says {now}"
    )]
    Untimely { subject: String, from: Timestamp, until: Timestamp, now: Timestamp },
    #[error("the certificate of {0:?} has an extension that forbids this use, or that is not supported")]
    Restricted(String),
    #[error("the server's certificate is not valid for name {0:?}")]
    OtherName(String),
    #[error("the certificate of {0:?} has been revoked")]
    Revoked(String),
    #[error("sslcrl, sslcrldir or root.crl has no current list of the certificates that {0:?} has revoked")]
    NoList(String),
}

impl From<Distrust> for Error {
    fn from(distrust: Distrust) -> Self {
        Self::Other(OtherError(Arc::new(distrust)))
    }
}
