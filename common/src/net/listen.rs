//! Accepts connections, and learns who is calling.

use std::{
    io,
    net::SocketAddr,
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use blockferry_model::{
    address::Url,
    failure::{Failure, Kind, Result},
};
use futures::{
    FutureExt, StreamExt,
    future::{BoxFuture, MaybeDone, maybe_done},
};
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    net::TcpListener,
    sync::mpsc,
};
use tokio_stream::wrappers::ReceiverStream;
use tonic::transport::server::Connected;

use super::{CONNECT_TIMEOUT, Credentials, Dialer, Identity, Meter, Stream, greet::greet};

/// What a connection proves about its other end.
#[derive(Clone, Debug)]
pub enum Peer {
    /// The listener uses no TLS, so whoever reaches it may do anything.
    Trusted,
    /// The listener's own process.
    Itself(Option<Identity>),
    Certified(Identity),
    /// It showed no certificate where one is needed.
    Stranger,
    /// Its certificate is not valid at this time, by this machine's clock.
    Untimely(Failure),
}

/// What a handler can learn about the connection that a call came on.
#[derive(Clone, Debug)]
pub struct Caller {
    pub peer: Peer,
    pub meter: Meter,
}

impl Caller {
    pub fn of<T>(request: &tonic::Request<T>) -> Self {
        let unknown = || Self { peer: Peer::Stranger, meter: Meter::default() };
        request.extensions().get::<Self>().cloned().unwrap_or_else(unknown)
    }

    /// The caller's identity, or none if the listener asks for none.
    pub fn identity(&self) -> Result<Option<Identity>> {
        match &self.peer {
            Peer::Trusted => Ok(None),
            Peer::Itself(identity) => Ok(identity.clone()),
            Peer::Certified(identity) => Ok(Some(identity.clone())),
            Peer::Untimely(failure) => Err(failure.clone()),
            Peer::Stranger => Err(Kind::Denied.because(
                "this address needs credentials: get a file from `tracker enroll`, and give it with --credentials or FERRY_CREDENTIALS",
            )),
        }
    }
}

pub struct Listener {
    socket: TcpListener,
    address: SocketAddr,
    credentials: Option<Credentials>,
    accepted: (mpsc::Sender<Accepted>, mpsc::Receiver<Accepted>),
}

impl Listener {
    /// Listens with TLS if there are credentials. Without, only on loopback unless `insecure`.
    pub async fn bind(address: &str, credentials: Option<Credentials>, insecure: bool) -> Result<Self> {
        let resolved = tokio::net::lookup_host(address).await.ok().and_then(|mut found| found.next());
        let address = resolved.ok_or_else(|| {
            Kind::Usage.because(format!("cannot listen on {address:?}: write it like 127.0.0.1:7420"))
        })?;
        if credentials.is_none() && !insecure && !address.ip().is_loopback() {
            return Err(Kind::Usage.because(format!(
                "refusing to listen on {address} without TLS, since anyone who reaches it could read and replace disks; \
                 use TLS (`tracker serve --tls`, `agent serve --credentials FILE`), or accept that with --insecure"
            )));
        }
        let failed = |error: io::Error| {
            let kind = if error.kind() == io::ErrorKind::AddrInUse { Kind::Conflict } else { Kind::Other };
            kind.because(format!("cannot listen on {address}: {error}; choose another address with --listen"))
        };
        let socket = TcpListener::bind(address).await.map_err(failed)?;
        Ok(Self {
            address: socket.local_addr().map_err(failed)?,
            socket,
            credentials,
            accepted: mpsc::channel(16),
        })
    }

    pub fn address(&self) -> SocketAddr {
        self.address
    }

    pub fn url(&self) -> Url {
        Url::of(self.address, self.credentials.is_some())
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
        Dialer::new(self.url(), self.credentials.clone()).with_shortcut(self.accepted.0.clone())
    }

    /// The connections, as each finishes its handshake. A slow one holds up no other.
    pub fn incoming(self) -> impl futures::Stream<Item = io::Result<Accepted>> {
        let Self { socket, credentials, accepted: (sender, receiver), .. } = self;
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
                let (credentials, sender) = (credentials.clone(), sender.clone());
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

/// A dialer, and the connections that it makes, with no socket between them.
pub fn in_process() -> Result<(Dialer, impl futures::Stream<Item = io::Result<Accepted>>)> {
    let (sender, receiver) = mpsc::channel(1);
    Ok((Dialer::new("localhost".parse()?, None).with_shortcut(sender), ReceiverStream::new(receiver).map(Ok)))
}

/// A connection that is ready for HTTP/2.
pub struct Accepted {
    stream: Box<dyn Stream>,
    caller: Caller,
    /// It fails once any of these has come.
    ends: Vec<MaybeDone<BoxFuture<'static, ()>>>,
}

impl Accepted {
    pub(super) fn new(stream: Box<dyn Stream>, peer: Peer, meter: Meter) -> Self {
        let stranger = matches!(peer, Peer::Stranger | Peer::Untimely(_));
        let accepted = Self { stream, caller: Caller { peer, meter }, ends: Vec::new() };
        // A stranger may stay only long enough to be told why its calls fail.
        if stranger { accepted.until(tokio::time::sleep(CONNECT_TIMEOUT)) } else { accepted }
    }

    /// Has the connection end when `end` does.
    pub fn until(mut self, end: impl Future<Output = ()> + Send + 'static) -> Self {
        self.ends.push(maybe_done(end.boxed()));
        self
    }

    fn stream(&mut self, context: &mut Context) -> io::Result<Pin<&mut Box<dyn Stream>>> {
        if self.ends.iter_mut().any(|end| end.poll_unpin(context).is_ready()) {
            return Err(io::ErrorKind::TimedOut.into());
        }
        Ok(Pin::new(&mut self.stream))
    }
}

impl Connected for Accepted {
    type ConnectInfo = Caller;
    fn connect_info(&self) -> Caller {
        self.caller.clone()
    }
}

impl AsyncRead for Accepted {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        self.stream(context)?.poll_read(context, buffer)
    }
}

impl AsyncWrite for Accepted {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.stream(context)?.poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        self.stream(context)?.poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        self.stream(context)?.poll_shutdown(context)
    }
}
