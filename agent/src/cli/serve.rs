//! `agent serve`.

use blockferry_common::{
    net,
    net::{Credentials, Identity, Listener, Right, http},
};
use blockferry_model::{
    address::Url,
    failure::{Kind, Result},
};
use futures::future::OptionFuture;
use tonic_health::pb::health_server::HealthServer;

use super::Session;
use crate::daemon::{Daemon, DaemonOptions, FollowOptions, Follower, renewal::Renewal};

/// Run this site's daemon, which sends and receives images when the tracker says so
///
/// It dials the tracker, so a site that nobody can reach can still be a source and a destination. With --depot it has
/// no tracker, and keeps the tags that it follows current by itself.
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  agent serve --depot https://cdn.example/disks --follow web:stable\n  agent serve --tracker https://prod.example:7420 --credentials paris.pem \\\n    --listen 0.0.0.0:7421 --advertise https://paris.example:7421"
)]
pub(super) struct Serve {
    /// Where to accept other sites' connections
    #[arg(long, default_value = "127.0.0.1:7421", value_name = "ADDR")]
    listen: String,

    /// Where other sites can reach that, or `none` behind NAT [default: the address listened on, or for a
    /// wildcard the host's name]
    #[arg(long, value_name = "URL", value_parser = parse_advertised)]
    advertise: Option<Advertised>,

    /// Also serve /metrics here, to whoever may call the tracker, and /health to anyone
    #[arg(long, value_name = "ADDR")]
    http: Option<String>,

    #[command(flatten)]
    options: DaemonOptions,
    #[command(flatten)]
    following: FollowOptions,
}

/// None for a site that cannot be dialled, which spares others the wait to find that out.
#[derive(Clone)]
struct Advertised(Option<Url>);

fn parse_advertised(text: &str) -> Result<Advertised> {
    (text != "none").then(|| text.parse()).transpose().map(Advertised)
}

impl Serve {
    pub(super) async fn run(self, session: &Session) -> Result<()> {
        let (keyring, identity) = (session.dialer.keyring(), session.dialer.identity());
        if session.is_alone() && self.following.tags.is_empty() {
            return Err(
                Kind::Usage.because("say which of the depot's tags to keep current, with --follow TAG")
            );
        }
        if !session.is_alone() && self.following.are_for_a_depot() {
            return Err(Kind::Usage
                .because("--every and --limit are for following a depot; leave them out, or give --depot"));
        }
        if session.typed.has("retry_for") {
            session.output.warn("--retry-for has no effect: a daemon never stops trying");
        }
        if self.options.insecure && keyring.is_some() && !session.typed.has("nbd_listen") {
            session.output.warn("--insecure has no effect: credentials turn TLS on");
        }
        identity.iter().try_for_each(|identity| identity.require(Right::Receive))?;
        let bind = |address| Listener::bind(address, keyring.cloned(), self.options.insecure);
        let listener = bind(&self.listen).await?;
        let monitoring = OptionFuture::from(self.http.as_deref().map(bind)).await.transpose();
        let monitoring = monitoring.map_err(|failure| failure.during("--http"))?;
        let (listening, url) =
            (listener.url(), self.advertise.map_or_else(|| listener.public_url(), |given| given.0));
        let agent = session.agent()?;
        let (site, root) = (&agent.library.name().site, agent.library.root().display());
        if let Some(Identity { name, .. }) =
            identity.filter(|identity| identity.role.is_of_a_site() && identity.name != *site)
        {
            return Err(Kind::Denied.because(format!(
                "{name} may not speak for {site}, the site that the library {root} was made for; \
                 give another --library, or delete that one if it holds nothing"
            )));
        }
        let renewal = keyring.zip(session.credentials.clone()).filter(|_| !session.is_alone()).map(
            |(keyring, given)| Renewal {
                dialer: session.dialer.clone(),
                keyring: keyring.clone(),
                file: Credentials::file(&given).map(Into::into),
                library: agent.library.root().into(),
            },
        );
        let daemon = Daemon::reachable(
            agent,
            url.clone(),
            url.is_some(),
            &self.options,
            self.following.tags.iter().cloned().collect(),
        )?;
        let exports = daemon.exports(&self.options).await?;
        let server = net::server(daemon.monitor().guard())
            .add_optional_service((!session.is_alone()).then(|| daemon.service()))
            // A true request is a few bytes.
            .add_service(HealthServer::new(daemon.monitor()).max_decoding_message_size(1024))
            .serve_with_incoming(listener.incoming());
        let router = daemon.monitor().router(self.options.insecure);
        let monitoring = OptionFuture::from(monitoring.map(|listener| http::serve(listener, router)));
        let failed = |error| Kind::Other.because(format!("the server failed: {error}"));
        let ready = || session.output.listening(&listening);
        let work = async {
            if !session.is_alone() {
                return daemon.run(ready).await;
            }
            ready();
            match (Follower { daemon: &daemon, depots: &session.depots, options: &self.following })
                .run()
                .await {}
        };
        tokio::select! {
            stopped = server => stopped.map_err(failed),
            Some(stopped) = monitoring => stopped.map_err(failed),
            Some(never) = OptionFuture::from(renewal.as_ref().map(Renewal::run)) => match never {},
            never = exports => match never {},
            failure = work => Err(failure),
        }
    }
}
