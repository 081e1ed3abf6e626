//! A connection that has been accepted, and who is at its other end.

use std::{
    io,
    pin::Pin,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    task::{Context, Poll},
};

use blockferry_model::failure::{Failure, Kind, Result};
use futures::{
    FutureExt,
    future::{BoxFuture, MaybeDone, maybe_done},
};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tonic::transport::server::Connected;

use super::{Access, CONNECT_TIMEOUT, Identity, Meter, Stream};

/// What a connection proves about its other end.
#[derive(Clone, Debug, Default)]
pub enum Peer {
    /// The listener uses no TLS, so whoever reaches it may do anything.
    Trusted,
    /// The listener's own process.
    Itself(Option<Identity>),
    Certified(Identity),
    /// It showed no certificate where one is needed.
    #[default]
    Stranger,
    /// Its certificate is not valid at this time, by this machine's clock.
    Untimely(Failure),
}

/// What a handler can learn about the connection that a call came on.
#[derive(Clone, Debug, Default)]
pub struct Caller {
    pub peer: Peer,
    pub meter: Meter,
    /// Some call on it has been let in.
    is_welcome: Arc<AtomicBool>,
}

impl Caller {
    pub fn of<T>(request: &tonic::Request<T>) -> Self {
        request.extensions().get::<Self>().cloned().unwrap_or_default()
    }

    pub(super) fn welcome(&self) {
        self.is_welcome.store(true, Relaxed);
    }

    pub(super) fn identity(&self) -> Result<Access> {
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
        let caller = Caller { peer, meter, is_welcome: Arc::default() };
        let is_welcome = caller.is_welcome.clone();
        // A stranger may stay only long enough to show a token, or to be told why its calls fail.
        let outstayed = async move {
            tokio::time::sleep(CONNECT_TIMEOUT).await;
            if is_welcome.load(Relaxed) {
                std::future::pending().await
            }
        };
        let accepted = Self { stream, caller, ends: Vec::new() };
        if stranger { accepted.until(outstayed) } else { accepted }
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
