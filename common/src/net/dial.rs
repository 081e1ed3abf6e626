//! Opens connections.

use std::{
    io,
    net::SocketAddr,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

use blockferry_model::{
    address::{Address, Url},
    failure::{Failure, Kind, Result},
};
use hyper_util::rt::TokioIo;
use rustls::pki_types::ServerName;
use tokio::{
    net::TcpStream,
    sync::{mpsc, watch},
    time::Instant,
};
use tokio_rustls::TlsConnector;
use tonic::transport::Endpoint;

use super::{
    Accepted, CONNECT_TIMEOUT, Channel, Credentials, Identity, Meter, Peer, SITE_HOST, Stream, TRACKER_HOST,
    WINDOW, clock, pulse::Pulse, race, trackers::Trackers,
};

/// Whom a connection must reach.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expect {
    Tracker,
    /// One of several trackers, which is asked whether it serves.
    Candidate,
    Site,
}

/// Knows how to reach the tracker, and what to show whoever it dials.
#[derive(Clone)]
pub struct Dialer {
    trackers: Trackers,
    /// Set within the tracker's own process, whose site calls it without a socket.
    shortcut: Option<mpsc::Sender<Accepted>>,
    credentials: Option<Credentials>,
}

/// A channel with a socket of its own, which connects on first use and again after a failure.
#[derive(Clone)]
pub struct Connection {
    pub channel: Channel,
    /// Empty until it has connected.
    peer: watch::Sender<Option<Option<Identity>>>,
}

impl Connection {
    /// Waits until a call has made the connection, and returns the identity in the other end's certificate.
    pub async fn peer(&self) -> Option<Identity> {
        self.peer.subscribe().wait_for(Option::is_some).await.ok()?.clone().flatten()
    }
}

impl Dialer {
    pub fn new(tracker: Url, credentials: Option<Credentials>) -> Self {
        Self { trackers: Trackers::new(tracker, Vec::new()), shortcut: None, credentials }
    }

    /// Adds trackers of the same catalog to turn to, in this order, when the one in use fails.
    pub fn with_spares(self, spares: Vec<Url>) -> Self {
        Self { trackers: Trackers::new(self.trackers.current().clone(), spares), ..self }
    }

    pub(super) fn with_shortcut(self, shortcut: mpsc::Sender<Accepted>) -> Self {
        Self { shortcut: Some(shortcut), ..self }
    }

    pub fn credentials(&self) -> Option<&Credentials> {
        self.credentials.as_ref()
    }

    pub fn connect(&self, address: &Address, expect: Expect, meter: &Meter) -> Connection {
        let peer = watch::Sender::new(None);
        let state =
            (self.clone(), address.clone(), meter.clone(), peer.clone(), Arc::new(AtomicBool::new(false)));
        let connector = tower::service_fn(move |_| {
            let (dialer, address, meter, peer, tried) = state.clone();
            async move {
                if expect == Expect::Tracker {
                    let again = tried.swap(true, Relaxed);
                    dialer.trackers.choose(again, |url| dialer.candidate(url, &meter)).await?;
                }
                let (stream, identity) = dialer.open(&address, expect, &meter).await?;
                peer.send_replace(Some(identity));
                Ok::<_, Failure>(TokioIo::new(stream))
            }
        });
        let url = self.url(address);
        let channel = Endpoint::from_shared(format!("http://{}", url.authority()))
            .expect("a Url holds a parsed authority")
            .initial_stream_window_size(WINDOW)
            .initial_connection_window_size(2 * WINDOW)
            .connect_with_connector_lazy(connector);
        Connection { channel: Channel(channel), peer }
    }

    fn candidate(&self, url: &Url, meter: &Meter) -> Channel {
        Self::new(url.clone(), self.credentials.clone())
            .connect(&Address::Tracker, Expect::Candidate, meter)
            .channel
    }

    fn url<'a>(&'a self, address: &'a Address) -> &'a Url {
        match address {
            Address::Tracker => self.trackers.current(),
            Address::Url(url) => url,
        }
    }

    async fn open(
        &self,
        address: &Address,
        expect: Expect,
        meter: &Meter,
    ) -> Result<(Box<dyn Stream>, Option<Identity>)> {
        let own = self.credentials.as_ref().map(|credentials| credentials.identity.clone());
        if let (Address::Tracker, Some(shortcut)) = (address, &self.shortcut) {
            let (near, far) = tokio::io::duplex(1 << 20);
            let accepted = Accepted::new(Box::new(far), Peer::Itself(own.clone()), Meter::default());
            shortcut
                .send(accepted)
                .await
                .map_err(|_| Kind::Interrupted.because("the tracker is stopping"))?;
            return Ok((Box::new(near), own));
        }
        let url = self.url(address);
        if url.insists_on_tls() && own.is_none() {
            return Err(Kind::Denied
                .because(format!("{url} needs credentials: give --credentials or FERRY_CREDENTIALS")));
        }
        own.as_ref().map_or(Ok(()), Identity::check_expiry)?;
        let deadline = Instant::now() + CONNECT_TIMEOUT;
        let open = |address| self.open_socket(address, expect, meter);
        race::first_to_open(url.authority(), deadline, open)
            .await
            .map_err(|error| explain(&error, url, expect))
    }

    async fn open_socket(
        &self,
        address: SocketAddr,
        expect: Expect,
        meter: &Meter,
    ) -> io::Result<(Box<dyn Stream>, Option<Identity>)> {
        let socket = meter.attach(TcpStream::connect(address).await?)?;
        let Some(credentials) = &self.credentials else {
            return Ok((Box::new(Pulse::dialled(socket)), None));
        };
        let host = if expect == Expect::Site { SITE_HOST } else { TRACKER_HOST };
        let host = ServerName::try_from(host).map_err(io::Error::other)?;
        let stream = TlsConnector::from(credentials.client.clone()).connect(host, socket).await?;
        let certificate = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
        let identity =
            certificate.map(|der| Identity::in_certificate(der)).transpose().map_err(io::Error::other)?;
        Ok((Box::new(Pulse::dialled(stream)), identity))
    }
}

fn explain(error: &io::Error, url: &Url, expect: Expect) -> Failure {
    match (error.get_ref().and_then(|inner| inner.downcast_ref::<rustls::Error>()), expect) {
        (Some(rustls::Error::InvalidMessage(_)), _) => {
            Kind::Denied.because(format!("{url} does not speak TLS: start it with TLS, or leave out the credentials"))
        }
        (Some(rustls::Error::InvalidCertificate(error)), _) if let Some(dates) = clock::dispute(error) => {
            Kind::Denied.because(format!("the certificate of {url} {dates}"))
        }
        (Some(error), _) => {
            Kind::Denied.because(format!("{url} is not known to the authority in these credentials ({error}); check the address, or enroll again with that tracker's --data"))
        }
        (None, Expect::Tracker) => Kind::Interrupted.because(format!(
            "no tracker at {url} ({error}); start one with `tracker serve`, or give its address with --tracker or FERRY_TRACKER"
        )),
        (None, Expect::Candidate) => Kind::Interrupted.because(format!("no tracker at {url} ({error})")),
        (None, Expect::Site) => Kind::Interrupted.because(format!("no agent at {url} ({error})")),
    }
}
