//! Who a certificate names, and what it may do.
//!
//! The identity is one URI among the certificate's alternative names:
//! `blockferry:NAME?v=1&role=ROLE&issued=MS&expires=MS&tags=PATTERN,…&sites=PATTERN,…`.

use std::{fmt, str::FromStr};

use blockferry_model::{
    failure::{Failure, Kind, Result},
    names::{SiteName, TagName},
    time::Timestamp,
};
use clap::ValueEnum;
use wildmatch::WildMatch;
use x509_parser::{extensions::GeneralName, prelude::*};

use super::clock;

const SCHEME: &str = "blockferry:";

/// Each role may do all that those before it may.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// Sees statuses, tags and the matrix
    Reader,
    /// Also adds, pushes and tags, and can fetch no blocks
    Publisher,
    /// Also receives, and speaks only for the site of its name
    Site,
    /// May do everything
    Admin,
}

impl fmt::Display for Role {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        serde::Serialize::serialize(self, formatter)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Identity {
    pub name: SiteName,
    pub role: Role,
    pub issued: Timestamp,
    pub expires: Timestamp,
    /// Patterns for the tags that it may move. With none, any.
    pub tags: Vec<String>,
    /// Patterns for the sites that it may push to. With none, any.
    pub sites: Vec<String>,
}

impl Identity {
    pub fn require(&self, needed: Role) -> Result<()> {
        if self.role >= needed {
            return Ok(());
        }
        let Self { name, role, .. } = self;
        Err(Kind::Denied.because(format!("{name} is enrolled as {role}, and this needs the role {needed}")))
    }

    /// A connection outlasts the handshake that last checked this.
    pub fn check_expiry(&self) -> Result<()> {
        let Self { name, expires, .. } = self;
        if expires.has_passed() {
            return Err(clock::expired(name, *expires, Timestamp::now()));
        }
        Ok(())
    }

    pub fn may_move(&self, tag: &TagName) -> bool {
        allows(&self.tags, tag.as_str())
    }

    pub fn may_push_to(&self, site: &SiteName) -> bool {
        allows(&self.sites, site.as_str())
    }

    /// Checks a pattern for tags or sites: a name in which `*` stands for anything.
    pub fn pattern(text: &str) -> Result<String> {
        text.replace('*', "x").parse::<TagName>().map(|_| text.into()).map_err(|_| {
            Kind::Usage.because(format!("{text:?} is not a pattern: write a name, with * for any characters"))
        })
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

fn allows(patterns: &[String], name: &str) -> bool {
    patterns.is_empty() || patterns.iter().any(|pattern| WildMatch::new(pattern).matches(name))
}

impl fmt::Display for Identity {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { name, role, issued, expires, .. } = self;
        write!(formatter, "{SCHEME}{name}?v=1&role={role}&issued={}&expires={}", issued.0, expires.0)?;
        write!(formatter, "&tags={}&sites={}", self.tags.join(","), self.sites.join(","))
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
                |list: &str| list.split_terminator(',').map(|text| Self::pattern(text).ok()).collect();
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
