//! The one place where a call is let in or turned away, before its request is read.

use std::{
    sync::Arc,
    task::{Context, Poll},
};

use blockferry_model::failure::{Kind, Result};
use blockferry_proto::{hello, status::status_of};
use futures::{FutureExt, future::BoxFuture};
use tonic::{
    Status,
    body::Body,
    codegen::http::{HeaderValue, Request, Response},
};
use tower::{Layer, Service};

use super::{Access, Caller, Identity, Keyring, Right, rights, rights::Entry, token};

type Standing = dyn Fn(Identity, Right) -> BoxFuture<'static, Result<()>> + Send + Sync;

#[derive(Clone)]
pub struct Guard {
    standing: Arc<Standing>,
    /// The server's own credentials, if it takes tokens.
    tokens: Option<Keyring>,
}

/// What the guard found out. Only a method that is open to all is reached with a failure.
#[derive(Clone)]
struct Verdict(Result<Access>);

/// Who is calling, as the guard has established.
pub fn access<T>(request: &tonic::Request<T>) -> Result<Access> {
    let unguarded = || Err(Kind::Denied.because("this call has passed no guard"));
    request.extensions().get::<Verdict>().map_or_else(unguarded, |verdict| verdict.0.clone())
}

impl Guard {
    /// `standing` fails for credentials that have expired or been revoked since their handshake.
    pub fn new<F: Future<Output = Result<()>> + Send + 'static>(
        standing: impl Fn(Identity, Right) -> F + Send + Sync + 'static,
    ) -> Self {
        Self { standing: Arc::new(move |identity, right| standing(identity, right).boxed()), tokens: None }
    }

    /// Also lets in those who show a token of these credentials' authority.
    pub fn taking_tokens(self, own: Option<Keyring>) -> Self {
        Self { tokens: own, ..self }
    }

    pub async fn admit(&self, caller: &Caller, token: Option<&HeaderValue>, right: Right) -> Result<Access> {
        let access = match (token, &self.tokens) {
            (None, _) => caller.identity()?,
            (Some(token), Some(own)) => Some(token::verify(token, &own.current())?),
            (Some(_), None) => {
                return Err(Kind::Denied
                    .because("this address takes no tokens; start the tracker with --tls --tokens"));
            }
        };
        if let Some(identity) = &access {
            (self.standing)(identity.clone(), right).await?;
            caller.welcome();
            identity.require(right)?;
        }
        Ok(access)
    }
}

impl<S> Layer<S> for Guard {
    type Service = Guarded<S>;
    fn layer(&self, inner: S) -> Guarded<S> {
        Guarded { guard: self.clone(), inner }
    }
}

#[derive(Clone)]
pub struct Guarded<S> {
    guard: Guard,
    inner: S,
}

impl<S> Service<Request<Body>> for Guarded<S>
where
    S: Service<Request<Body>, Response = Response<Body>, Future: Send> + Clone + Send + 'static,
{
    type Response = Response<Body>;
    type Error = S::Error;
    type Future = BoxFuture<'static, Result<Response<Body>, S::Error>>;

    fn poll_ready(&mut self, context: &mut Context) -> Poll<Result<(), S::Error>> {
        self.inner.poll_ready(context)
    }

    fn call(&mut self, mut request: Request<Body>) -> Self::Future {
        let Self { guard, mut inner } = std::mem::replace(self, self.clone());
        let caller = request.extensions().get::<Caller>().cloned().unwrap_or_default();
        let (entry, token) =
            (rights::entry(request.uri().path()), request.headers_mut().remove(token::HEADER));
        Box::pin(async move {
            let admit = |right| guard.admit(&caller, token.as_ref(), right);
            let verdict = match entry {
                Some(Entry::Open) => Ok(admit(Right::Read).await),
                Some(Entry::With(right)) => admit(right).await.map(Ok).map_err(status_of),
                None => Err(Status::unimplemented("")),
            };
            let mut response = match verdict {
                Ok(verdict) => {
                    request.extensions_mut().insert(Verdict(verdict));
                    inner.call(request).await?
                }
                Err(status) => status.into_http(),
            };
            hello::say(response.headers_mut());
            if let Some(own) = guard.tokens.filter(|_| token.is_some()) {
                token::introduce(&own.current().identity, response.headers_mut());
            }
            Ok(response)
        })
    }
}
