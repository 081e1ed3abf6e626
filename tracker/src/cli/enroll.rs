//! `tracker enroll`.

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use blockferry_agent::client::Tracker;
use blockferry_common::{
    cli::CredentialsFile,
    net::{
        AuthorityId, Credentials, Dialer, Identity, Meter, Right, Role,
        enrollment::{Invitation, Issued},
        pem,
    },
};
use blockferry_model::{
    failure::{Kind, Result},
    names::{Patterns, SiteName},
    time::Timestamp,
};
use blockferry_proto::{InviteRequest, Terms, status::Call};
use serde_json::json;

use super::{session, session::Session};
use crate::{
    authority,
    authority::{Authority, LONGEST_LIFE, OwnAuthority},
    catalog,
    catalog::{Catalog, certificates, open, rows::Certificate},
};

const TOKEN_LIFE: &str = "1d";
/// For a token that this command spends itself.
const OWN_TOKEN_LIFE: Duration = Duration::from_secs(5 * 60);

/// Write credentials for a person, a pipeline or a site
///
/// Run it where the tracker's data directory is, or give the trackers' --store. The tracker may be running or not.
/// From elsewhere, give --tracker and an admin's credentials.
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  tracker enroll paris --role site --expires 30d --token --data prod\n  tracker enroll web-ci --role publisher --tags 'web:*' --sites staging --expires 90d --data prod"
)]
pub(super) struct Enroll {
    /// Who it is for. A site's credentials must have the site's name
    name: SiteName,

    #[arg(long)]
    role: Role,

    /// The only tags that it may move; * stands for anything
    #[arg(long, value_name = "PATTERN", value_delimiter = ',', value_parser = Patterns::one)]
    tags: Vec<String>,

    /// The only sites that it may push to, and that its moves of tags reach; * stands for anything
    #[arg(long, value_name = "PATTERN", value_delimiter = ',', value_parser = Patterns::one)]
    sites: Vec<String>,

    /// How long it is good for [default: 20 years]
    #[arg(long, value_name = "DURATION", value_parser = humantime::parse_duration)]
    expires: Option<Duration>,

    /// Do not let a site's or a fetcher's daemon renew it, so that it ends when it expires
    #[arg(long)]
    no_renewal: bool,

    /// Print a one-time token for `agent join`, which makes the key where it is used. It is good for this long
    #[arg(long, value_name = "DURATION", num_args = 0..=1, require_equals = true, default_missing_value = TOKEN_LIFE,
          value_parser = humantime::parse_duration, conflicts_with_all = ["output", "force"])]
    token: Option<Duration>,

    /// Where to write it, or - for standard output [default: NAME.pem]
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,

    /// Overwrite an existing file
    #[arg(long)]
    force: bool,

    #[command(flatten)]
    own: OwnAuthority,
}

impl Enroll {
    pub(super) async fn run(self, session: &Session) -> Result<()> {
        let is_remote = self.is_remote(session)?;
        self.warn_of_idle_options(session, is_remote);
        if let Some(life) = self.token {
            return self.print_token(session, is_remote, life).await;
        }
        let file = CredentialsFile::new(self.output.clone(), &self.name, self.force)?;
        if is_remote {
            let dialer = session.reach().await?.0;
            let issued = self.invite(&dialer, None, OWN_TOKEN_LIFE).await?.0.accept(&dialer).await?;
            return file.write(&issued, "", session.output);
        }
        let shared = session.database()?.as_ref().map(open::or_create).transpose()?;
        let authority = self.authority(session, shared.as_ref(), file.replaced())?;
        let (tags, sites) = (self.tags.clone().try_into()?, self.sites.clone().try_into()?);
        let identity =
            Identity { tags, sites, ..authority::identity(self.name.clone(), self.role, self.life()) };
        let (pem, certificate) =
            (authority.issue(&identity, false)?, Certificate::new(identity, self.is_renewable()));
        authority.note_issued(&certificate)?;
        if let Some(catalog) = shared {
            catalog::authority::enroll(&catalog, &self.name, certificate.identity.issued)?;
            certificates::note(&catalog, &certificate)?;
        }
        let whose = format!(" of the tracker in {}", session.data()?.display());
        file.write(&Issued { credentials: Credentials::from_pem(&pem)?, pem }, &whose, session.output)
    }

    fn life(&self) -> Duration {
        self.expires.map_or(LONGEST_LIFE, |life| life.min(LONGEST_LIFE))
    }

    fn is_renewable(&self) -> bool {
        self.role.is_of_a_site() && !self.no_renewal
    }

    /// A tracker and credentials in the environment count if the default directory has no authority. An admin's count
    /// unless it is that tracker's own.
    fn is_remote(&self, session: &Session) -> Result<bool> {
        if session.typed.has("tracker") && self.own.is_given() {
            return Err(Kind::Usage
                .because("--ca-cert is for a tracker's own machine, and not for use with --tracker"));
        }
        let is_named_here =
            session.given_data.is_some() || session.database()?.is_some() || self.own.is_given();
        let given = session.common.given_credentials().and_then(|given| Credentials::load(given).ok());
        let Some(given) = given.filter(|_| !is_named_here && !session.common.tracker.is_empty()) else {
            return Ok(session.typed.has("tracker"));
        };
        let data = session.data()?;
        let is_local = Authority::existing(&data)?.is_some_and(|here| {
            given.identity.role != Role::Admin
                || (here.id == given.authority && session::has_own_catalog(&data))
        });
        Ok(session.typed.has("tracker") || !is_local)
    }

    async fn print_token(&self, session: &Session, is_remote: bool, life: Duration) -> Result<()> {
        let (dialer, known) = if is_remote {
            (session.reach().await?.0, None)
        } else {
            let shared = session.database()?.as_ref().map(open::or_create).transpose()?;
            let authority = self.authority(session, shared.as_ref(), None)?;
            (session.reach_at(Some(&session.data()?)).await?.0, Some(authority.id))
        };
        let (token, closes) = self.invite(&dialer, known, life).await?;
        let document = json!({"name": self.name, "role": self.role, "token": token.to_string(), "token_expires": closes.to_string(), "warnings": []});
        session.output.print(&document, &token.to_string())
    }

    /// Gives the token, and when it ends. The tracker learns only its hash.
    async fn invite(
        &self,
        dialer: &Dialer,
        known: Option<AuthorityId>,
        open_for: Duration,
    ) -> Result<(Invitation, Timestamp)> {
        let (secret, millis) =
            (rand::random::<[u8; 32]>(), |time: Duration| time.min(LONGEST_LIFE).as_millis() as u64);
        let terms = Terms {
            name: self.name.to_string(),
            role: self.role.to_string(),
            tags: self.tags.clone(),
            sites: self.sites.clone(),
            life: millis(self.life()),
            renewable: self.is_renewable(),
        };
        let request = InviteRequest {
            terms: Some(terms),
            secret_hash: blake3::hash(&secret).as_bytes().into(),
            open_for: millis(open_for),
        };
        let reply = Tracker::connect(dialer, &Meter::default()).calls().invite(request).reply().await?;
        let authority = known.or(reply.authority.try_into().ok().map(AuthorityId));
        let authority = authority
            .ok_or_else(|| Kind::Usage.because("that tracker has no authority; start it with --tls"))?;
        Ok((Invitation { name: self.name.clone(), authority, secret }, Timestamp(reply.expires)))
    }

    /// A mistyped directory or database looks like a first use, which must not cost credentials that work.
    fn authority(
        &self,
        session: &Session,
        shared: Option<&Catalog>,
        replaced: Option<&Path>,
    ) -> Result<Authority> {
        let (data, own) = (session.data()?, &self.own);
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

    fn warn_of_idle_options(&self, session: &Session, is_remote: bool) {
        if !is_remote {
            session
                .warn_unused(&["credentials"], "enroll needs none; to choose where it writes, give --output");
        }
        if !self.role.has(Right::Publish) {
            session
                .warn_unused(&["tags", "sites"], &format!("a {} moves no tag and pushes nowhere", self.role));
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
