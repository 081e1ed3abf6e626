//! What the HTTP ports of both daemons share.

use std::net::IpAddr;

use axum::{
    Router,
    extract::Request,
    http::{StatusCode, header, uri::Authority},
    response::{IntoResponse, Response},
};
use blockferry_model::failure::{Failure, Kind, Result};

use super::{Caller, Guard, Listener, Peer, Right, server::bare};

pub struct Refusal(pub Failure);

impl From<Failure> for Refusal {
    fn from(failure: Failure) -> Self {
        Self(failure)
    }
}

impl IntoResponse for Refusal {
    fn into_response(self) -> Response {
        let status = match self.0.kind {
            Kind::Denied => StatusCode::FORBIDDEN,
            Kind::NotFound => StatusCode::NOT_FOUND,
            Kind::Interrupted => StatusCode::SERVICE_UNAVAILABLE,
            _ => StatusCode::INTERNAL_SERVER_ERROR,
        };
        (status, format!("{}\n", self.0)).into_response()
    }
}

/// Lets in whoever may read. `insecure` says that the listener was declared open to all.
pub fn admit(guard: &Guard, request: &Request, insecure: bool) -> impl Future<Output = Result<()>> + use<> {
    let (guard, caller) = (guard.clone(), request.extensions().get::<Caller>().cloned().unwrap_or_default());
    let is_misled = matches!(caller.peer, Peer::Trusted) && !insecure && !names_loopback(request);
    async move {
        if is_misled {
            return Err(
                Kind::Denied.because("open this page as localhost, or serve it with TLS or --insecure")
            );
        }
        guard.admit(&caller, None, Right::Read).await.map(drop)
    }
}

/// Any web site can point a name of its own at 127.0.0.1, and so read a page through a visitor's browser.
fn names_loopback(request: &Request) -> bool {
    let header = || Authority::try_from(request.headers().get(header::HOST)?.as_bytes()).ok();
    request.uri().authority().cloned().or_else(header).is_some_and(|authority| {
        let host = authority.host().trim_matches(['[', ']']);
        host.eq_ignore_ascii_case("localhost")
            || host.parse::<IpAddr>().is_ok_and(|address| address.is_loopback())
    })
}

pub async fn serve(listener: Listener, router: Router) -> Result<(), tonic::transport::Error> {
    bare().accept_http1(true).add_routes(router.into()).serve_with_incoming(listener.incoming()).await
}
