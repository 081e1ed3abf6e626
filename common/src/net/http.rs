//! What the HTTP ports of both daemons share.

use std::net::IpAddr;

use axum::{
    Router,
    extract::Request,
    http::{StatusCode, header, uri::Authority},
    response::{IntoResponse, Response},
};
use blockferry_model::failure::{Failure, Kind, Result};

use super::{Caller, Listener, Peer, server::bare};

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

/// The request as a call, which tells who made it. `insecure` says that the listener was declared open to all.
pub fn as_call(request: &Request, insecure: bool) -> Result<tonic::Request<()>> {
    let call = tonic::Request::from_parts(Default::default(), request.extensions().clone(), ());
    if matches!(Caller::of(&call).peer, Peer::Trusted) && !insecure && !names_loopback(request) {
        return Err(Kind::Denied.because("open this page as localhost, or serve it with TLS or --insecure"));
    }
    Ok(call)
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
