//! `agent serve`.

use blockferry_common::{
    failure::{Kind, Result},
    net::{self, Listener, Role, Url},
};

use super::Session;
use crate::daemon::{Daemon, DaemonOptions};

/// Run this site's daemon, which sends and receives images when the tracker says so
///
/// It dials the tracker, so a site that nobody can reach can still be a source and a destination.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  agent serve --site paris --listen 0.0.0.0:7421 --advertise https://paris.example:7421 --credentials paris.pem"
)]
pub(super) struct Serve {
    /// Where to accept other sites' connections
    #[arg(long, default_value = "127.0.0.1:7421", value_name = "ADDR")]
    listen: String,

    /// Where other sites can reach that, or `none` behind NAT [default: the address listened on, or for a
    /// wildcard the host's name]
    #[arg(long, value_name = "URL", value_parser = parse_advertised)]
    advertise: Option<Advertised>,

    #[command(flatten)]
    options: DaemonOptions,
}

/// None for a site that cannot be dialled, which spares others the wait to find that out.
#[derive(Clone)]
struct Advertised(Option<Url>);

fn parse_advertised(text: &str) -> Result<Advertised> {
    (text != "none").then(|| text.parse()).transpose().map(Advertised)
}

impl Serve {
    pub(super) async fn run(self, session: &Session) -> Result<()> {
        let credentials = session.dialer.credentials().cloned();
        credentials.as_ref().map_or(Ok(()), |credentials| credentials.identity.require(Role::Site))?;
        let listener = Listener::bind(&self.listen, credentials, self.options.insecure).await?;
        let (address, listening) = (listener.address(), listener.url());
        let url = match self.advertise {
            None if address.ip().is_unspecified() => {
                format!("{}:{}", super::session::host_name(), address.port()).parse().ok()
            }
            None => Some(listening.clone()),
            Some(Advertised(url)) => url,
        };
        let mut daemon = Daemon::new(session.agent()?, url.clone(), &self.options)?;
        if url.is_none() {
            daemon.dial_only();
        }
        let (_, health) = tonic_health::server::health_reporter();
        let health =
            tonic::service::interceptor::InterceptedService::new(health, |request: tonic::Request<()>| {
                net::Caller::of(&request).identity()?;
                Ok(request)
            });
        let server = net::server()
            .add_service(daemon.service())
            .add_service(health)
            .serve_with_incoming(listener.incoming());
        tokio::select! {
            stopped = server => stopped.map_err(|error| Kind::Other.because(format!("the server failed: {error}"))),
            failure = daemon.run(|| session.output.listening(&listening)) => Err(failure),
        }
    }
}
