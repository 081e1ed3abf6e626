//! The one-time token with which a party joins: `ferry1.NAME.BASE64`, of the authority's fingerprint and a secret.

use std::{fmt, str::FromStr};

use base64::{Engine, engine::general_purpose::URL_SAFE_NO_PAD as BASE64};
use blockferry_model::{
    failure::{Failure, Kind, Result, required},
    names::SiteName,
};
use blockferry_proto::certify_request::Proof;

use super::{Issued, certify};
use crate::net::{AuthorityId, Dialer};

const PREFIX: &str = "ferry1.";

pub struct Invitation {
    pub name: SiteName,
    pub authority: AuthorityId,
    pub secret: [u8; 32],
}

impl Invitation {
    /// Spends it.
    pub async fn accept(&self, dialer: &Dialer) -> Result<Issued> {
        let proof = Proof::Secret(self.secret.into());
        Ok(required(certify(&dialer.as_stranger(self.authority), self.authority, proof).await?)?)
    }
}

impl fmt::Display for Invitation {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{PREFIX}{}.{}", self.name, BASE64.encode([self.authority.0, self.secret].concat()))
    }
}

impl FromStr for Invitation {
    type Err = Failure;
    /// Mail and chat programs wrap and quote what they carry.
    fn from_str(text: &str) -> Result<Self> {
        let text: String =
            text.chars().filter(|each| each.is_ascii_alphanumeric() || "._-".contains(*each)).collect();
        let read = || {
            let (name, bytes) = text.strip_prefix(PREFIX)?.rsplit_once('.')?;
            let bytes = BASE64.decode(bytes).ok()?;
            let (&[authority, secret], []) = bytes.as_chunks() else { return None };
            Some(Self { name: name.parse().ok()?, authority: AuthorityId(authority), secret })
        };
        read().ok_or_else(|| {
            Kind::Usage.because("that is no whole token; give all that `tracker enroll --token` printed")
        })
    }
}
