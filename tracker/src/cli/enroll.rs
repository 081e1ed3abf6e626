//! `tracker enroll`.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use blockferry_common::net::{Identity, Role, pem};
use blockferry_host::durable;
use blockferry_model::{
    failure::{Kind, Result},
    names::SiteName,
};
use serde_json::json;

use super::{session, session::Session};
use crate::{
    authority,
    authority::{Authority, LONGEST_LIFE, OwnAuthority, Register},
    catalog,
    catalog::{Catalog, open},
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

impl Enroll {
    pub(super) fn run(self, session: &Session) -> Result<()> {
        if session.typed.has("tracker") {
            return Err(Kind::Usage.because(
                "enroll signs with the tracker's key, which --tracker cannot reach; \
                 run it on the tracker's machine with --data DIR, or give the trackers' --store",
            ));
        }
        self.warn_of_idle_options(session);
        let path = self.output.clone().unwrap_or_else(|| format!("{}.pem", self.name).into());
        let replaces = path != Path::new("-") && path.exists();
        if replaces && !self.force {
            return Err(Kind::Usage.because(format!(
                "{} exists; give --force to overwrite it, or another --output",
                path.display()
            )));
        }
        let (data, shared) =
            (session.data()?, session.database()?.as_ref().map(open::or_create).transpose()?);
        let authority = self.authority(session, shared.as_ref(), replaces.then_some(&path))?;
        let life = self.expires.map_or(LONGEST_LIFE, |life| life.min(LONGEST_LIFE));
        let identity = Identity {
            tags: self.tags,
            sites: self.sites,
            ..authority::identity(self.name, self.role, life)
        };
        let pem = authority.issue(&identity, false)?;
        authority.note(Register::Enrolled, &identity.name, identity.issued)?;
        shared.map_or(Ok(()), |catalog| {
            catalog::authority::enroll(&catalog, &identity.name, identity.issued)
        })?;
        let Identity { name, role, expires, .. } = &identity;
        let mut document =
            json!({"name": name, "role": role, "expires": expires.to_string(), "warnings": []});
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

    /// A mistyped directory or database looks like a first use, which must not cost credentials that work.
    fn authority(
        &self,
        session: &Session,
        shared: Option<&Catalog>,
        replaced: Option<&Path>,
    ) -> Result<Authority> {
        let (data, own) = (session.data()?, &self.authority);
        let is_absent = Authority::existing(&data)?.is_none();
        if is_absent && shared.is_none() {
            session::check_unshared(&data)?;
        }
        let is_new = is_absent && !own.is_given() && !shared.map_or(Ok(false), catalog::authority::exists)?;
        let place = if shared.is_some() { "the database".into() } else { data.display().to_string() };
        // The authority's certificate is the last in a file of credentials.
        let signed = replaced.and_then(|path| {
            Some((path.display(), pem::sections(&pem::read(path).ok()?, "CERTIFICATE").pop()?))
        });
        if is_new && let Some((path, _)) = &signed {
            return Err(Kind::Usage.because(format!(
                "{place} holds no authority, and the tracker that {path} is for would not trust a new one; \
                 give that tracker's --data or --store, or delete {path} to start anew"
            )));
        }
        let authority = match shared {
            Some(catalog) => Authority::shared(&data, own, catalog)?,
            None => Authority::open(&data, own)?,
        };
        if is_new {
            session.output.warn(format!("{place} now has a new authority, which no other tracker trusts"));
        }
        if let Some((path, _)) = signed.filter(|(_, certificate)| !authority.has_certificate(certificate)) {
            if shared.is_none() && session.given_data.is_none() {
                return Err(Kind::Usage.because(format!(
                    "{path} holds credentials of another authority than the one in {place}; \
                     give the --data of the tracker that they are for"
                )));
            }
            session
                .output
                .warn(format!("{path} held credentials of another authority than the one in {place}"));
        }
        Ok(authority)
    }

    fn warn_of_idle_options(&self, session: &Session) {
        session.warn_unused(&["credentials"], "enroll needs none; to choose where it writes, give --output");
        if self.role == Role::Reader {
            session.warn_unused(&["tags", "sites"], "a reader moves no tag and pushes nowhere");
        }
        for pattern in
            self.sites.iter().filter(|pattern| pattern.replace('*', "x").parse::<SiteName>().is_err())
        {
            session.output.warn(format!("--sites {pattern} fits no name that a site can have"));
        }
        match self.expires {
            Some(life) if life > LONGEST_LIFE => {
                session.output.warn("--expires is cut to the longest life, 20 years")
            }
            Some(Duration::ZERO) => {
                session.output.warn("with --expires 0, the credentials have expired already")
            }
            _ => {}
        }
    }
}
