//! Asks for a URL, follows its redirects, and turns whatever is not success into a setback.

use std::time::Duration;

use blockferry_common::net::{
    Proxy,
    public::{self, cause, causes},
};
use blockferry_model::{
    failure::{Kind, Result},
    names::printable,
};
use reqwest::{
    Response, StatusCode, Url,
    header::{ACCEPT_ENCODING, HeaderMap, HeaderName, LOCATION, RETRY_AFTER},
};

use super::{Setback, WebAddress};

const MOST_REDIRECTS: usize = 20;
/// A cache may fetch the file for itself before it answers.
const ANSWER_WITHIN: Duration = Duration::from_secs(60);

/// An answer with a file or a part of one, or the refusal of a range.
pub(super) async fn get(address: &WebAddress, headers: &HeaderMap) -> Result<Response, Setback> {
    let (first, mut url) = (&address.0, address.0.clone());
    for _ in 0..=MOST_REDIRECTS {
        let proxy = Proxy::for_url(&url)?;
        // Of another's URL only the host is shown, since its path may be signed too.
        let who = if url.origin() == first.origin() {
            "the server".into()
        } else {
            url.origin().ascii_serialization()
        };
        let who = proxy.as_ref().map_or(who.clone(), |proxy| format!("{who} or {proxy}"));
        let response = ask(&url, proxy.as_ref(), headers, &who).await?;
        let location =
            response.headers().get(LOCATION).map(|value| String::from_utf8_lossy(value.as_bytes()));
        match (response.status().as_u16(), location) {
            (301..=303 | 307 | 308, Some(location)) => url = follow(first, &url, &location)?,
            (200 | 203 | 206 | 416, _) => return Ok(response),
            _ => return Err(refusal(&response, &who)),
        }
    }
    Err(Kind::Other.because(format!("it redirects more than {MOST_REDIRECTS} times")).into())
}

async fn ask(url: &Url, proxy: Option<&Proxy>, headers: &HeaderMap, who: &str) -> Result<Response, Setback> {
    // A checksum and a range are of the file's own bytes.
    let request = public::client(proxy)?.get(url.clone()).header(ACCEPT_ENCODING, "identity");
    let unanswered =
        |why| Setback::Unanswered(Kind::Interrupted.because(format!("no answer from {who}: {why}")));
    let answer = tokio::time::timeout(ANSWER_WITHIN, request.headers(headers.clone()).send()).await;
    answer.map_err(|_| unanswered("it is silent".into()))?.map_err(|error| {
            let tls = causes(&error).find_map(|cause| cause.downcast_ref::<rustls::Error>()).cloned();
            match tls {
                Some(rustls::Error::InvalidCertificate(why)) => Setback::Final(Kind::Denied.because(format!(
                    "the certificate of {who} is not trusted ({}); for an authority of your own, set SSL_CERT_FILE",
                    printable(&why.to_string())
                ))),
                _ => unanswered(cause(error)),
            }
        })
}

/// The user's password goes to the scheme, host and port that they gave it for, and to no other.
fn follow(first: &Url, from: &Url, location: &str) -> Result<Url> {
    let mut next = from
        .join(location)
        .map_err(|error| Kind::Other.because(format!("it redirects to no URL: {error}")))?;
    if next.scheme() != "https" && (next.scheme(), from.scheme()) != ("http", "http") {
        return Err(Kind::Denied.because(format!(
            "it redirects from {} to {}, which is not followed; give the final URL, with --checksum",
            from.scheme(),
            next.scheme()
        )));
    }
    if next.origin() == first.origin() && next.username().is_empty() {
        // These fail only for a URL that has no host.
        let _ = next.set_username(first.username()).and(next.set_password(first.password()));
    }
    Ok(next)
}

fn refusal(response: &Response, who: &str) -> Setback {
    let status = response.status();
    let failure = |kind: Kind, advice| kind.because(format!("{who} answered {status}{advice}"));
    match status {
        StatusCode::NOT_FOUND | StatusCode::GONE => failure(Kind::NotFound, "; check the URL").into(),
        StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN | StatusCode::PROXY_AUTHENTICATION_REQUIRED => {
            failure(
                Kind::Denied,
                "; give USER:PASSWORD@ before the host, or a signed URL that has not expired",
            )
            .into()
        }
        _ if status.is_server_error()
            || [StatusCode::REQUEST_TIMEOUT, StatusCode::TOO_MANY_REQUESTS].contains(&status) =>
        {
            let seconds = header(response, RETRY_AFTER).and_then(|seconds| seconds.parse().ok());
            Setback::Busy(failure(Kind::Interrupted, ""), seconds.map(Duration::from_secs))
        }
        _ => failure(Kind::Other, ", and sent no file").into(),
    }
}

pub(super) fn header(response: &Response, name: HeaderName) -> Option<&str> {
    response.headers().get(name)?.to_str().ok()
}
