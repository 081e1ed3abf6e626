//! `tracker enroll` and `tracker revoke`.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use blockferry_common::{
    durable,
    failure::{Kind, Result},
    names::SiteName,
    net::{Identity, Role},
};
use blockferry_proto::RevokeRequest;
use serde_json::json;

use super::{Session, session};
use crate::{
    authority::{self, Authority, LONGEST_LIFE, OwnAuthority, Register},
    catalog::Catalog,
};

/// Write credentials for a person, a pipeline or a site
///
/// Run it where the tracker's data directory is, or give the trackers' --store. The tracker may be running or not.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  tracker enroll web-ci --role publisher --tags 'web:*' --sites staging --expires 90d --data prod"
)]
pub(super) struct Enroll {
    /// Who it is for. A site's credentials must have the site's name
    name: SiteName,

    #[arg(long)]
    role: Role,

    /// The only tags that it may move; * stands for anything
    #[arg(long, value_name = "PATTERN", value_delimiter = ',', value_parser = Identity::pattern)]
    tags: Vec<String>,

    /// The only sites that it may push to; * stands for anything
    #[arg(long, value_name = "PATTERN", value_delimiter = ',', value_parser = Identity::pattern)]
    sites: Vec<String>,

    /// How long it is good for [default: 20 years]
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    expires: Option<Duration>,

    /// Where to write it, or - for standard output [default: NAME.pem]
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,

    /// Overwrite an existing file
    #[arg(long)]
    force: bool,

    #[command(flatten)]
    authority: OwnAuthority,
}

/// Refuse, at once, all credentials that have been written for a name
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tracker revoke web-ci --data prod")]
pub(super) struct Revoke {
    name: SiteName,
}

impl Enroll {
    pub(super) fn run(self, session: &Session) -> Result<()> {
        let path = self.output.unwrap_or_else(|| format!("{}.pem", self.name).into());
        if path.exists() && !self.force {
            return Err(Kind::Usage.because(format!(
                "{} exists; give --force to overwrite it, or another --output",
                path.display()
            )));
        }
        let (data, shared) = (session.data()?, session.database()?.as_ref().map(Catalog::open).transpose()?);
        let authority = match &shared {
            Some(catalog) => Authority::shared(&data, &self.authority, catalog)?,
            None if Authority::existing(&data)?.is_none() => {
                session::check_unshared(&data)?;
                let made = Authority::open(&data, &self.authority)?;
                tracing::warn!("{} now has a new authority, which no other tracker trusts", data.display());
                made
            }
            None => Authority::open(&data, &self.authority)?,
        };
        let life = self.expires.map_or(LONGEST_LIFE, |life| life.min(LONGEST_LIFE));
        let identity = Identity {
            tags: self.tags,
            sites: self.sites,
            ..authority::identity(self.name, self.role, life)
        };
        let pem = authority.issue(&identity, false)?;
        authority.note(Register::Enrolled, &identity.name, identity.issued)?;
        shared.map_or(Ok(()), |catalog| catalog.enroll(&identity.name, identity.issued))?;
        let Identity { name, role, expires, .. } = &identity;
        let mut document = json!({"name": name, "role": role, "expires": expires.to_string()});
        if path == Path::new("-") {
            document["credentials"] = pem.as_str().into();
            return session.output.print(&document, &pem);
        }
        durable::write("enroll.write", &path, pem.as_bytes(), 0o600)?;
        document["path"] = path.display().to_string().into();
        let (path, data) = (path.display(), data.display());
        session.output.print(
            &document,
            &format!("wrote {path}: {name} is a {role} of the tracker in {data} until {expires}"),
        )
    }
}

impl Revoke {
    pub(super) async fn run(self, session: &Session) -> Result<()> {
        let request = RevokeRequest { name: self.name.to_string() };
        let enrolled = session.tracker()?.calls().revoke(request).await?.into_inner().enrolled;
        if !enrolled {
            tracing::warn!("this tracker has never enrolled {}; check the spelling", self.name);
        }
        session.output.print(
            &json!({"revoked": self.name, "enrolled": enrolled}),
            &format!("revoked all credentials written so far for {}", self.name),
        )
    }
}
