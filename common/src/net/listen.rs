//! Accepts connections.

use std::{io, net::SocketAddr, time::Duration};

use blockferry_model::{
    address::Url,
    failure::{Failure, Kind, Result},
};
use futures::StreamExt;
use tokio::{net::TcpListener, sync::mpsc};
use tokio_stream::wrappers::ReceiverStream;

use super::{Accepted, CONNECT_TIMEOUT, Dialer, Keyring, greet::greet};

pub struct Listener {
    socket: TcpListener,
    address: SocketAddr,
    keyring: Option<Keyring>,
    accepted: (mpsc::Sender<Accepted>, mpsc::Receiver<Accepted>),
}

impl Listener {
    /// Listens with TLS if there are credentials. Without, only on loopback unless `insecure`.
    pub async fn bind(address: &str, keyring: Option<Keyring>, insecure: bool) -> Result<Self> {
        let address = Self::resolve(address).await?;
        if keyring.is_none() && !insecure && !address.ip().is_loopback() {
            return Err(Kind::Usage.because(format!(
                "refusing to listen on {address} without TLS, since anyone who reaches it could read and replace disks; \
                 use TLS (`tracker serve --tls`, `agent serve --credentials FILE`), or accept that with --insecure"
            )));
        }
        let socket = Self::open(address).await?;
        Ok(Self {
            address: socket.local_addr().map_err(|error| not_listening(address, error))?,
            socket,
            keyring,
            accepted: mpsc::channel(16),
        })
    }

    pub async fn resolve(address: &str) -> Result<SocketAddr> {
        let resolved = tokio::net::lookup_host(address).await.ok().and_then(|mut found| found.next());
        resolved.ok_or_else(|| {
            Kind::Usage.because(format!("cannot listen on {address:?}: write it like 127.0.0.1:7420"))
        })
    }

    /// Only the socket.
    pub async fn open(address: SocketAddr) -> Result<TcpListener> {
        TcpListener::bind(address).await.map_err(|error| not_listening(address, error))
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn url(&self) -> Url {
        Url::of(self.address, self.keyring.is_some())
    }

    /// Where other machines are likely to reach it: for a wildcard, by the host's name.
    pub fn public_url(&self) -> Option<Url> {
        if !self.address.ip().is_unspecified() {
            return Some(self.url());
        }
        format!("{}:{}", rustix::system::uname().nodename().to_string_lossy(), self.address.port())
            .parse()
            .ok()
    }

    /// A dialer whose tracker is this listener, reached without a socket.
    pub fn dialer(&self) -> Dialer {
        Dialer::new(self.url(), None)
            .showing(self.keyring.clone())
            .heeding_proxies()
            .with_shortcut(self.accepted.0.clone())
    }

    /// The connections, as each finishes its handshake. A slow one holds up no other.
    pub fn incoming(self) -> impl futures::Stream<Item = io::Result<Accepted>> {
        let Self { socket, keyring, accepted: (sender, receiver), .. } = self;
        tokio::spawn(async move {
            loop {
                let accepted = tokio::select! {
                    accepted = socket.accept() => accepted,
                    () = sender.closed() => return,
                };
                let Ok((socket, from)) = accepted else {
                    // Out of descriptors, most likely: give others time to close theirs.
                    tokio::time::sleep(Duration::from_millis(100)).await;
                    continue;
                };
                let (credentials, sender) = (keyring.as_ref().map(Keyring::current), sender.clone());
                tokio::spawn(async move {
                    match tokio::time::timeout(CONNECT_TIMEOUT, greet(socket, credentials)).await {
                        Ok(Ok(accepted)) => drop(sender.send(accepted).await),
                        Ok(Err(error)) => tracing::info!(%from, "refused a connection: {error}"),
                        Err(_) => tracing::debug!(%from, "a connection never finished its handshake"),
                    }
                });
            }
        });
        ReceiverStream::new(receiver).map(Ok)
    }
}

fn not_listening(address: SocketAddr, error: io::Error) -> Failure {
    let kind = if error.kind() == io::ErrorKind::AddrInUse { Kind::Conflict } else { Kind::Other };
    kind.because(format!("cannot listen on {address}: {error}; choose another address with --listen"))
}

/// A dialer, and the connections that it makes, with no socket between them.
pub fn in_process() -> Result<(Dialer, impl futures::Stream<Item = io::Result<Accepted>>)> {
    let (sender, receiver) = mpsc::channel(1);
    Ok((Dialer::new("localhost".parse()?, None).with_shortcut(sender), ReceiverStream::new(receiver).map(Ok)))
}
