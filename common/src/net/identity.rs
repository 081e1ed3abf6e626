//! Who a certificate names, and what it may do.
//!
//! The identity is one URI among the certificate's alternative names:
//! `blockferry:NAME?v=1&role=ROLE&issued=MS&expires=MS&tags=PATTERN,…&sites=PATTERN,…`.

use std::{fmt, str::FromStr};

use blockferry_model::{
    failure::{Failure, Kind, Result},
    names::{Patterns, SiteName, TagName},
    time::Timestamp,
};
use clap::ValueEnum;
use x509_parser::{extensions::GeneralName, prelude::*};

use super::{Right, Role, clock};

const SCHEME: &str = "blockferry:";

/// The caller's identity, or none where a listener asks for none.
pub type Access = Option<Identity>;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    pub name: SiteName,
    pub role: Role,
    /// When it was enrolled. A renewal changes only `expires`.
    pub issued: Timestamp,
    pub expires: Timestamp,
    /// The tags that it may move.
    pub tags: Patterns,
    /// The sites that it may push to, and that its moves of tags reach.
    pub sites: Patterns,
}

/// Names a certificate together with its renewals.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Serial(pub [u8; 6]);

impl fmt::Display for Serial {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        hex::encode(self.0).fmt(formatter)
    }
}

impl FromStr for Serial {
    type Err = Failure;
    fn from_str(text: &str) -> Result<Self> {
        let unfit =
            |_| Kind::Usage.because("a serial is 12 hexadecimal digits; `tracker credentials` lists them");
        hex::FromHex::from_hex(text).map(Self).map_err(unfit)
    }
}

impl Identity {
    pub fn require(&self, right: Right) -> Result<()> {
        if right == Right::Govern
            && self.role == Role::Admin
            && (self.tags.is_limit() || self.sites.is_limit())
        {
            let name = &self.name;
            return Err(Kind::Denied.because(format!(
                "{name} is held to some tags or sites, and so may not enroll, revoke or set quotas"
            )));
        }
        if self.role.has(right) {
            return Ok(());
        }
        let (Self { name, role, .. }, needed) = (self, right.holders());
        Err(Kind::Denied.because(format!("{name} is enrolled as {role}, and this needs the role {needed}")))
    }

    pub fn serial(&self) -> Serial {
        let hash =
            blake3::hash(Self { expires: Timestamp::default(), ..self.clone() }.to_string().as_bytes());
        Serial(std::array::from_fn(|index| hash.as_bytes()[index]))
    }

    /// A connection outlasts the handshake that last checked this.
    pub fn check_expiry(&self) -> Result<()> {
        let Self { name, expires, .. } = self;
        if expires.has_passed() {
            return Err(clock::expired(name, *expires, Timestamp::now()));
        }
        Ok(())
    }

    pub fn check_move(&self, tag: &TagName) -> Result<()> {
        let Self { name, tags, .. } = self;
        if tags.allow(tag.as_str()) {
            return Ok(());
        }
        Err(Kind::Denied.because(format!("{name} may move only the tags {tags}, not {tag}")))
    }

    pub fn check_push(&self, site: &SiteName) -> Result<()> {
        self.require(Right::Publish)?;
        let Self { name, sites, .. } = self;
        if sites.allow(site.as_str()) {
            return Ok(());
        }
        Err(Kind::Denied.because(format!("{name} may push only to {sites}, not to {site}")))
    }

    pub(super) fn in_certificate(der: &[u8]) -> Result<Self> {
        let unfit = || Kind::Denied.because("the certificate is not one that `tracker enroll` wrote");
        let (_, certificate) = X509Certificate::from_der(der).map_err(|_| unfit())?;
        let names = certificate.subject_alternative_name().ok().flatten().ok_or_else(unfit)?;
        let uri = names.value.general_names.iter().find_map(|name| match name {
            GeneralName::URI(uri) if uri.starts_with(SCHEME) => Some(*uri),
            _ => None,
        });
        uri.ok_or_else(unfit)?.parse()
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { name, role, issued, expires, .. } = self;
        write!(formatter, "{SCHEME}{name}?v=1&role={role}&issued={}&expires={}", issued.0, expires.0)?;
        write!(formatter, "&tags={}&sites={}", self.tags.texts().join(","), self.sites.texts().join(","))
    }
}

impl FromStr for Identity {
    type Err = Failure;
    fn from_str(uri: &str) -> Result<Self> {
        let parse = || {
            let (name, query) = uri.strip_prefix(SCHEME)?.split_once("?v=1&")?;
            let mut fields = query.split('&');
            let mut field = |key: &str| fields.next()?.strip_prefix(key)?.strip_prefix('=');
            let patterns =
                |list: &str| Vec::from_iter(list.split_terminator(',').map(String::from)).try_into().ok();
            let identity = Self {
                name: name.parse().ok()?,
                role: Role::from_str(field("role")?, false).ok()?,
                issued: Timestamp(field("issued")?.parse().ok()?),
                expires: Timestamp(field("expires")?.parse().ok()?),
                tags: field("tags").and_then(patterns)?,
                sites: field("sites").and_then(patterns)?,
            };
            // A field that we do not know might narrow what its bearer may do.
            fields.next().is_none().then_some(identity)
        };
        parse()
            .ok_or_else(|| Kind::Denied.because("the credentials are in a newer format; upgrade Blockferry"))
    }
}
