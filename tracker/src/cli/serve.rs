//! `tracker serve`.

use blockferry_common::net::Access;
use std::path::PathBuf;

use blockferry_agent::{Agent, Daemon, DaemonOptions, Library, Location, LocationParser};
use blockferry_common::net::{Credentials, Keyring, Listener, Role};
use blockferry_host::durable;
use blockferry_model::{
    address::{Address, Url},
    failure::{Kind, Result},
    hello::Hello,
    holding::LibraryName,
    names::SiteName,
    time::Timestamp,
};
use futures::future::OptionFuture;

use super::{
    fitness::Fitness,
    restore::Provenance,
    server,
    session::{ADDRESS, DEFAULT_SITE, Session, mark_shared, own_catalog},
};
use crate::{
    authority,
    authority::{Authority, LONGEST_LIFE, OwnAuthority},
    catalog::{Catalog, open, rows::DaemonRow, sites, sites::Claim, transfers::LEASE},
    issuers::Issuers,
    service::{Services, Setup, SharedCatalog, WebhookOptions},
    web,
};

/// Run the tracker and, on the same port, the production site's agent
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  tracker serve --data prod\n  tracker serve --data /var/lib/blockferry-tracker --listen 0.0.0.0:7420 --tls\n  tracker serve --store postgres://ferry@db/ferry --no-site --listen 0.0.0.0:7420 --tls"
)]
pub(super) struct Serve {
    #[arg(long, default_value = "127.0.0.1:7420", value_name = "ADDR", help = "Where to listen")]
    listen: String,

    /// Also serve a read-only web page and /metrics here, to whoever may call the tracker, and /health to anyone
    #[arg(long, value_name = "ADDR")]
    http: Option<String>,

    /// The name of the tracker's own site, whose library is DIR/library. Pushes go there by default [default: production]
    #[arg(long, value_name = "NAME")]
    site: Option<SiteName>,

    /// Run no site. --site then only names the site that pushes go to by default
    #[arg(long, conflicts_with_all = ["advertise", "on_available", "keep_partial", "trust"])]
    no_site: bool,

    /// Where all agents can reach this tracker's site [default: the address that they reach this tracker by. For
    /// those of other trackers, the address listened on, or for a wildcard the host's name]
    #[arg(long, value_name = "URL")]
    advertise: Option<Url>,

    /// Require mutual TLS, with credentials from `tracker enroll`
    #[arg(long, conflicts_with = "insecure")]
    tls: bool,

    /// Rules by which a pipeline's ID token is traded for a certificate. The file may be changed at any time
    #[arg(long, value_name = "FILE")]
    issuers: Option<PathBuf>,

    /// A depot from which sites take what no live site can send; may be repeated. Each site reads it itself
    #[arg(long = "depot", value_name = "DEPOT", value_parser = LocationParser)]
    depots: Vec<Location>,

    #[command(flatten)]
    webhooks: WebhookOptions,
    #[command(flatten)]
    authority: OwnAuthority,
    #[command(flatten)]
    daemon: DaemonOptions,
}

impl Serve {
    fn check_options(&self, session: &Session, tls: bool) -> Result<()> {
        let typed = &session.typed;
        if typed.has("tracker") && !typed.has("listen") {
            return Err(Kind::Usage
                .because("--tracker names a tracker to call; to say where to serve, give --listen"));
        }
        if typed.has("credentials") && !tls {
            return Err(
                Kind::Usage.because("--credentials do not turn a tracker's TLS on; give --tls instead")
            );
        }
        if !tls && (self.issuers.is_some() || session.common.tokens) {
            return Err(Kind::Usage
                .because("--issuers and --tokens need --tls, without which every caller may do everything"));
        }
        session.warn_unused(&["tracker", "authority"], "a tracker calls no other");
        session.warn_unused(&["credentials"], "a tracker writes its own");
        if tls && !typed.has("nbd_listen") {
            session.warn_unused(&["insecure"], "--ca-cert turns TLS on");
        }
        if self.no_site && ["labels", "cpus", "memory"].iter().any(|field| typed.has(field)) {
            session.output.warn(
                "--label, --cpus and --memory have no effect: with --no-site there is no site to describe",
            );
        }
        if self.no_site {
            session.warn_unused(&["nbd_socket", "nbd_listen"], "with --no-site there is nothing to export");
        }
        Ok(())
    }

    pub(super) async fn run(self, session: &Session) -> Result<()> {
        let tls = self.tls || self.authority.is_given();
        self.check_options(session, tls)?;
        let (data, issuers) = (session.data()?, self.issuers.map(Issuers::new).transpose()?);
        let (root, webhooks) = (data.join("library"), self.webhooks.start()?);
        let library = if self.no_site { None } else { Library::existing(&root, self.site.as_ref())? };
        let remembered = library.map(|library| library.name().site.clone());
        let site = self.site.or(remembered).map_or_else(|| DEFAULT_SITE.parse(), Ok)?;
        let database = session.database()?;
        let catalog = open::or_create(&database.clone().map_or_else(|| own_catalog(&data), Ok)?)?;
        let authority = match (tls, &database) {
            (false, _) => Authority::existing(&data)?,
            (true, None) => Some(Authority::open(&data, &self.authority)?),
            (true, Some(_)) => Some(Authority::shared(&data, &self.authority, &catalog)?),
        };
        database.as_ref().map_or(Ok(()), |database| mark_shared(&data, database))?;
        let restored = if database.is_none() { Provenance::of(&data)? } else { None };
        restored
            .iter()
            .for_each(|provenance| session.output.warn(provenance.catch_up(&data, authority.as_ref())));
        let itself = tls.then(|| authority::identity(site.clone(), Role::Site, LONGEST_LIFE));
        let credentials = authority
            .as_ref()
            .zip(itself.as_ref())
            .map(|(authority, itself)| Credentials::from_pem(&authority.issue(itself, true)?));
        let (credentials, insecure) = (credentials.transpose()?.map(Keyring::from), self.daemon.insecure);
        let listener = Listener::bind(&self.listen, credentials.clone(), insecure).await?;
        let page = match &self.http {
            Some(address) => Some(
                Listener::bind(address, credentials.clone(), insecure)
                    .await
                    .map_err(|failure| failure.during("--http"))?,
            ),
            None => None,
        };
        // Only now, so that a mistake in the options leaves the catalog to the release that has it.
        let catalog = open::upgraded(catalog)?;
        authority.iter().try_for_each(|authority| authority.share_revocations(&catalog))?;
        let url = listener.url();
        durable::write("tracker.address", &data.join(ADDRESS), format!("{url}\n").as_bytes(), 0o644)?;
        restored.map_or(Ok(()), |_| Provenance::forget(&data))?;

        let (mut own_library, is_advertised) = (None, self.advertise.is_some());
        let daemon = if self.no_site {
            None
        } else {
            let library = Library::open(&root, Some(&site), &site)?;
            let name = library.name().clone();
            own_library = Some(name.id);
            let url = self.advertise.or_else(|| database.as_ref().and_then(|_| listener.public_url()));
            let daemon = Daemon::new(Agent::new(library, listener.dialer()), url.clone(), &self.daemon)?;
            register(&catalog, &itself, &name, url)?;
            Some(daemon)
        };
        let exports = OptionFuture::from(daemon.as_ref().map(|daemon| daemon.exports(&self.daemon)))
            .await
            .transpose()?;
        let (catalog, depots) =
            (SharedCatalog::new(catalog), self.depots.iter().map(Location::in_full).collect());
        let Services { tracker, analysis, credentials: issuing, upkeep, guard, counts } = Services::new(
            &catalog,
            Setup {
                default_site: site.clone(),
                authority,
                issuers,
                itself,
                own_library,
                is_advertised,
                depots,
                webhooks,
            },
        );
        let routes =
            server::routes(tracker, analysis, issuing, daemon.as_ref(), Fitness::of(catalog.direct()))
                .await?;
        let server = server::serve(
            listener,
            routes,
            guard.clone().taking_tokens(credentials.filter(|_| session.common.tokens)),
            Fitness::of(catalog.direct()),
        );
        let subject = web::Subject { catalog, default_site: site, counts, guard, insecure };
        let page = page.map(|page| web::serve(page, subject));
        let ready = || session.output.listening(&url);
        let site = async {
            let Some(daemon) = &daemon else {
                ready();
                return std::future::pending().await;
            };
            daemon.run(ready).await
        };
        tokio::select! {
            Some(stopped) = OptionFuture::from(page) => stopped.map_err(server::failed),
            stopped = server => stopped.map_err(server::failed),
            Some(never) = OptionFuture::from(exports) => match never {},
            failure = site => Err(failure),
            never = upkeep.run() => match never {},
        }
    }
}

/// Makes the tracker's own site live before the first call is taken, so that no push can come too early for it.
fn register(catalog: &Catalog, itself: &Access, library: &LibraryName, url: Option<Url>) -> Result<()> {
    let daemon = DaemonRow {
        address: Some(url.map_or(Address::Tracker, Address::Url)),
        live_until: Timestamp::now() + LEASE,
        connection: uuid::Uuid::nil(),
        tags_revision: 0,
        capacity: None,
    };
    // In a store of our own, a daemon that seems live is left from our last run. In a shared one, it may be another tracker's.
    let claim = if catalog.store().is_shared() { Claim::Open } else { Claim::Force };
    sites::attend(catalog, itself, library, &daemon, (&Hello::ours(), &Default::default(), None), claim)
        .map_err(|failure| match failure.kind {
            Kind::Conflict => Kind::Conflict.because(format!("{failure}, or --no-site")),
            _ => failure,
        })
}
