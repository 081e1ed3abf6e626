//! The calling side of a connection. It says hello in every call, and connects anew once the credentials are others.

use std::{
    sync::Arc,
    task::{Context, Poll},
};

use blockferry_model::failure::{Kind, Result};
use blockferry_proto::hello;
use futures::future::BoxFuture;
use parking_lot::Mutex;
use tokio::sync::watch;
use tonic::{
    Status,
    body::Body,
    codegen::http::{Request, Response, StatusCode},
    transport,
};
use tower::{BoxError, Service, ServiceExt};

use super::{Access, Credentials, Keyring, token, token::Token};

/// A connection that is made on first use, and again after a failure. Clones share it.
#[derive(Clone)]
pub struct Channel(Arc<Line>);

struct Line {
    open: Box<dyn Fn() -> transport::Channel + Send + Sync>,
    uses_tokens: bool,
    peer: PeerSlot,
    state: Mutex<State>,
}

/// Empty until the other end is known.
pub(super) type PeerSlot = watch::Sender<Option<Access>>;

struct State {
    transport: transport::Channel,
    credentials: Option<watch::Receiver<Credentials>>,
    token: Option<Token>,
}

impl Channel {
    pub(super) fn new(
        open: impl Fn() -> transport::Channel + Send + Sync + 'static,
        keyring: Option<&Keyring>,
        uses_tokens: bool,
        peer: PeerSlot,
    ) -> Self {
        let state = State { transport: open(), credentials: keyring.map(Keyring::changes), token: None };
        Self(Line { open: Box::new(open), uses_tokens, peer, state: state.into() }.into())
    }

    /// Whether a proxy that reads HTTP/2 stands between the two ends.
    pub fn is_fronted(&self) -> bool {
        self.0.uses_tokens
    }

    /// Waits until a call has made the connection, and returns the identity of the other end.
    pub async fn peer(&self) -> Access {
        self.0.peer.subscribe().wait_for(Option::is_some).await.ok()?.clone().flatten()
    }
}

impl Line {
    /// Calls that are running keep the connection that they have.
    fn for_next_call(&self) -> Result<(transport::Channel, Option<Token>)> {
        let State { transport, credentials, token } = &mut *self.state.lock();
        if let Some(credentials) = credentials.as_mut().map(watch::Receiver::borrow_and_update) {
            if credentials.has_changed() {
                (*transport, *token) = ((self.open)(), None);
            }
            if self.uses_tokens && !token.as_ref().is_some_and(Token::is_fresh) {
                *token = Some(Token::new(&credentials)?);
            }
        }
        Ok((transport.clone(), token.clone()))
    }
}

impl Service<Request<Body>> for Channel {
    type Response = Response<Body>;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Response<Body>, BoxError>>;

    fn poll_ready(&mut self, _: &mut Context) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, mut request: Request<Body>) -> Self::Future {
        let line = self.0.clone();
        Box::pin(async move {
            let (transport, token) = line.for_next_call()?;
            hello::say(request.headers_mut());
            if let Some(token) = token {
                request.headers_mut().insert(token::HEADER, token.text);
            }
            let response = transport.oneshot(request).await?;
            let (status, is_grpc) = (response.status(), response.headers().contains_key(Status::GRPC_STATUS));
            if status == StatusCode::NOT_FOUND && !is_grpc {
                let advice = "the other end is a web server; give the port of --listen, not that of --http";
                return Err(Kind::Other.because(advice).into());
            }
            if status.is_server_error() && !is_grpc {
                return Err(Kind::Interrupted
                    .because(format!("a proxy in front of the tracker answered {status}"))
                    .into());
            }
            if let Some(identity) = token::introduced(response.headers()).filter(|_| line.uses_tokens) {
                line.peer.send_replace(Some(Some(identity)));
            }
            Ok(response)
        })
    }
}
