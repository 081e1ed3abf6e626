//! Accepts clients, and gives each a task.

use std::{
    convert::Infallible,
    io::{self, ErrorKind},
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    os::unix::ffi::OsStrExt,
    path::Path,
    sync::Arc,
    time::Duration,
};

use blockferry_model::failure::{Kind, Result};
use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, percent_encode};
use socket2::{SockRef, TcpKeepalive};
use tokio::{net::TcpListener, sync::Semaphore, task::JoinSet, time::sleep};
use tracing::{debug, warn};

use crate::{
    export::Exports,
    handshake::negotiate,
    limits::{KEEPALIVE_IDLE, KEEPALIVE_INTERVAL, KEEPALIVE_PROBES, MOST_CONNECTIONS, SHARED_BYTES},
    socket_file::SocketFile,
    tls::Tls,
    transmission::transmit,
    wire::Wire,
};

/// What is left as it is means nothing to a URL's path, to its query or to a shell.
const ESCAPED: &AsciiSet =
    &NON_ALPHANUMERIC.remove(b'-').remove(b'.').remove(b'_').remove(b'/').remove(b':').remove(b'@');
/// A client that could not be accepted stays in the queue, so trying again at once would spin.
const PAUSE_AFTER_ERROR: Duration = Duration::from_millis(100);

pub struct Listener(Socket);

enum Socket {
    Unix(SocketFile),
    Tcp(TcpListener, SocketAddr),
}

impl Listener {
    /// Takes over a socket file on which nobody listens, and refuses anything else that is there. The file has mode
    /// 0660 less the umask. It is removed on drop, unless another has taken its place.
    pub async fn unix(path: &Path) -> Result<Self> {
        Ok(Self(Socket::Unix(SocketFile::bind(path).await?)))
    }

    pub fn tcp(listener: TcpListener) -> Result<Self> {
        let address = listener.local_addr();
        let address =
            address.map_err(|error| Kind::Other.because(format!("cannot listen for NBD: {error}")))?;
        Ok(Self(Socket::Tcp(listener, address)))
    }

    /// As the protocol's `doc/uri.md` has it. A listener on every address is named by its loopback address.
    ///
    /// qemu has no `nbds` scheme. It also decodes the query twice, and so refuses a socket path with `%` or `&`.
    pub fn url(&self, name: &str, tls: bool) -> String {
        let scheme = if tls { "nbds" } else { "nbd" };
        let name = percent_encode(name.as_bytes(), ESCAPED);
        match &self.0 {
            Socket::Unix(file) => {
                let path = percent_encode(file.path().as_os_str().as_bytes(), ESCAPED);
                format!("{scheme}+unix:///{name}?socket={path}")
            }
            Socket::Tcp(_, address) => {
                let host = match address.ip() {
                    IpAddr::V4(Ipv4Addr::UNSPECIFIED) => Ipv4Addr::LOCALHOST.into(),
                    IpAddr::V6(Ipv6Addr::UNSPECIFIED) => Ipv6Addr::LOCALHOST.into(),
                    host => host,
                };
                format!("{scheme}://{}/{name}", SocketAddr::new(host, address.port()))
            }
        }
    }

    /// Serves until it is dropped, which ends all its connections. With `tls`, no client is served without it.
    pub async fn serve(self, exports: Arc<dyn Exports>, tls: Option<Tls>) -> Infallible {
        let shared = Arc::new(Semaphore::new(SHARED_BYTES as usize));
        let mut connections = JoinSet::new();
        // One warning for each spell of trouble, however many clients it meets.
        let mut warned = false;
        loop {
            let accepted = self.accept().await;
            while connections.try_join_next().is_some() {}
            match accepted {
                Ok((wire, client)) if connections.len() < MOST_CONNECTIONS => {
                    warned = false;
                    connections.spawn(attend(wire, client, exports.clone(), tls.clone(), shared.clone()));
                }
                Ok(_) => {
                    if !std::mem::replace(&mut warned, true) {
                        warn!("turning NBD clients away: there are already {MOST_CONNECTIONS} connections");
                    }
                }
                Err(error) => {
                    if !std::mem::replace(&mut warned, true) {
                        warn!("cannot accept NBD clients for now: {error}");
                    }
                    sleep(PAUSE_AFTER_ERROR).await;
                }
            }
        }
    }

    async fn accept(&self) -> io::Result<(Wire, String)> {
        match &self.0 {
            Socket::Unix(file) => Ok((Box::new(file.accept().await?), file.path().display().to_string())),
            Socket::Tcp(listener, _) => {
                let (stream, client) = listener.accept().await?;
                let keepalive = TcpKeepalive::new()
                    .with_time(KEEPALIVE_IDLE)
                    .with_interval(KEEPALIVE_INTERVAL)
                    .with_retries(KEEPALIVE_PROBES);
                SockRef::from(&stream).set_tcp_keepalive(&keepalive)?;
                stream.set_nodelay(true)?;
                Ok((Box::new(stream), client.to_string()))
            }
        }
    }
}

async fn attend(
    wire: Wire,
    client: String,
    exports: Arc<dyn Exports>,
    tls: Option<Tls>,
    shared: Arc<Semaphore>,
) {
    match negotiate(wire, &*exports, tls).await {
        Ok(Some((wire, terms))) => match transmit(wire, terms, &shared).await {
            Err(error) if matches!(error.kind(), ErrorKind::InvalidData | ErrorKind::TimedOut) => {
                warn!(client, "cut off an NBD client: {error}");
            }
            Err(error) => debug!(client, "an NBD client went away: {error}"),
            Ok(()) => {}
        },
        Ok(None) => {}
        // Anyone who reaches the port can cause this, and must not be able to fill the log.
        Err(error) => debug!(client, "an NBD handshake failed: {error}"),
    }
}
