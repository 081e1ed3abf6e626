//! Makes one byte stream to a party: a socket, any proxy's tunnel, and TLS.

use std::{io, net::SocketAddr};

use blockferry_model::{
    address::Url,
    failure::{Failure, Kind, Result},
};
use rustls::pki_types::ServerName;
use tokio::{net::TcpStream, time::Instant};
use tokio_rustls::TlsConnector;

use super::{
    Access, AuthorityId, CONNECT_TIMEOUT, Credentials, Identity, Meter, Proxy, SITE_HOST, Stream,
    TRACKER_HOST, clock, party, party::Anchor, public, pulse::Pulse, race,
};

/// Whom a connection must reach.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expect {
    Tracker,
    /// One of several trackers, which is asked whether it serves.
    Candidate,
    Site,
}

pub(super) enum Security {
    None,
    Mutual(Box<Credentials>),
    /// This end has no certificate yet.
    Pinned(AuthorityId),
    /// The other end is a proxy with a certificate for its host name.
    Public,
}

pub(super) struct Approach<'a> {
    pub(super) url: &'a Url,
    pub(super) expect: Expect,
    pub(super) security: Security,
    pub(super) meter: &'a Meter,
}

type Opened = (Box<dyn Stream>, Access);

impl Approach<'_> {
    pub(super) async fn open(&self, heeds_proxies: bool) -> Result<Opened> {
        let authority = self.url.authority();
        let as_web = format!("https://{authority}").parse().ok().filter(|_| heeds_proxies);
        let proxy = as_web.as_ref().map(Proxy::for_party).transpose()?.flatten();
        let first_hop = proxy.as_ref().map_or(authority.into(), Proxy::authority);
        let open = |address| self.open_at(address, proxy.as_ref());
        let opened = race::first_to_open(&first_hop, Instant::now() + CONNECT_TIMEOUT, open).await;
        opened.map_err(|error| self.explain(&error, proxy.as_ref()))
    }

    /// A load balancer routes by the name in the handshake. That is the URL's host, or else the party's own name,
    /// which is all that the first release sends.
    async fn open_at(&self, address: SocketAddr, proxy: Option<&Proxy>) -> io::Result<Opened> {
        let stream = async || {
            let socket: Box<dyn Stream> = Box::new(self.meter.attach(TcpStream::connect(address).await?)?);
            let Some(proxy) = proxy else { return Ok(socket) };
            proxy.tunnel(socket, self.url.authority()).await
        };
        let (config, party) = match &self.security {
            Security::None => return Ok((Box::new(Pulse::dialled(stream().await?)), None)),
            Security::Mutual(own) if self.expect == Expect::Site => (own.to_site.clone(), Some(SITE_HOST)),
            Security::Mutual(own) => (own.to_tracker.clone(), Some(TRACKER_HOST)),
            &Security::Pinned(authority) => (
                party::ready(party::client(TRACKER_HOST, Anchor::Pinned(authority)).with_no_client_auth()),
                Some(TRACKER_HOST),
            ),
            Security::Public => (party::ready(public::TLS.clone()), None),
        };
        let host = self.url.authority().rsplit_once(':').unwrap_or_default().0.trim_matches(['[', ']']);
        let host = ServerName::try_from(host.to_owned()).ok();
        let host = host.filter(|host| party.is_none() || matches!(host, ServerName::DnsName(_)));
        let (tls, mut refusal) = (TlsConnector::from(config), None);
        for name in [host, party.and_then(|party| party.try_into().ok())].into_iter().flatten() {
            match tls.connect(name, stream().await?).await {
                Ok(stream) => {
                    let shown = stream
                        .get_ref()
                        .1
                        .peer_certificates()
                        .and_then(<[_]>::first)
                        .filter(|_| party.is_some());
                    let identity = shown
                        .map(|der| Identity::in_certificate(der))
                        .transpose()
                        .map_err(io::Error::other)?;
                    return Ok((Box::new(Pulse::dialled(stream)), identity));
                }
                Err(error) => refusal = refusal.or(Some(error)),
            }
        }
        Err(refusal.unwrap_or_else(|| io::Error::other("no certificate can have that host name")))
    }

    fn explain(&self, error: &io::Error, proxy: Option<&Proxy>) -> Failure {
        if let Some(failure) = error.get_ref().and_then(|inner| inner.downcast_ref::<Failure>()) {
            return failure.clone();
        }
        let url = self.url;
        let Some(error) = error.get_ref().and_then(|inner| inner.downcast_ref::<rustls::Error>()) else {
            if let Some(proxy) = proxy {
                return Kind::Interrupted.because(format!(
                    "cannot reach {url} through {proxy} ({error}); check both, and NO_PROXY"
                ));
            }
            return Kind::Interrupted.because(match self.expect {
                Expect::Tracker => format!(
                    "no tracker at {url} ({error}); start one with `tracker serve`, or give its address with --tracker or FERRY_TRACKER"
                ),
                Expect::Candidate => format!("no tracker at {url} ({error})"),
                Expect::Site => format!("no agent at {url} ({error})"),
            });
        };
        Kind::Denied.because(match (error, &self.security) {
            (rustls::Error::InvalidMessage(_), _) => {
                format!("{url} does not speak TLS: start it with TLS, or leave out the credentials")
            }
            (_, Security::Public) => format!(
                "the certificate of {url} is not trusted ({error}); --tokens is for a proxy that ends TLS, and SSL_CERT_FILE names an authority of your own"
            ),
            (rustls::Error::InvalidCertificate(error), _) if let Some(dates) = clock::dispute(error) => {
                format!("the certificate of {url} {dates}")
            }
            (_, Security::Pinned(authority)) => format!(
                "{url} shows no certificate of the authority {authority} ({error}); check both, and that the tracker is not of the first release, or give --tokens if a proxy ends TLS"
            ),
            _ => format!(
                "{url} is not known to the authority in these credentials ({error}); check the address, or enroll again with that tracker's --data, or give --tokens if a proxy ends TLS"
            ),
        })
    }
}
