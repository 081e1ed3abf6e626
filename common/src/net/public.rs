//! Reaches servers that are not Blockferry's, by the system's authorities or those in `SSL_CERT_FILE` and `SSL_CERT_DIR`.

use std::{error::Error, io, sync::LazyLock, time::Duration};

use blockferry_model::{
    failure::{Failure, Kind, Result},
    names::printable,
};
use reqwest::{StatusCode, Url, redirect::Policy};
use rustls::{ClientConfig, RootCertStore};
use serde::de::DeserializeOwned;

use super::{
    party::{self, Anchor, Verifier},
    proxy::Proxy,
};

const CONNECT_WITHIN: Duration = Duration::from_secs(20);
const LONGEST_DOCUMENT: usize = 1 << 20;

/// With no authority at all, plain HTTP still works.
pub(super) static TLS: LazyLock<ClientConfig> = LazyLock::new(|| {
    let loaded = rustls_native_certs::load_native_certs();
    if let (Some(error), true) = (loaded.errors.first(), loaded.certs.is_empty()) {
        tracing::warn!("no certificate authority is trusted: {error}");
    }
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(loaded.certs.iter().cloned());
    ClientConfig::builder_with_provider(party::provider())
        .with_safe_default_protocol_versions()
        .expect("ring has TLS 1.3")
        .dangerous()
        .with_custom_certificate_verifier(Verifier::new(None, Anchor::Public(roots.into(), loaded.certs)))
        .with_no_client_auth()
});

/// It follows no redirect.
pub fn client(proxy: Option<&Proxy>) -> Result<reqwest::Client> {
    let unfit = |error| Kind::Usage.because(cause(error));
    let mut builder = reqwest::Client::builder()
        .tls_backend_preconfigured(TLS.clone())
        .user_agent(concat!("blockferry/", env!("CARGO_PKG_VERSION")))
        .redirect(Policy::none())
        .connect_timeout(CONNECT_WITHIN)
        .no_proxy();
    if let Some(proxy) = proxy {
        builder = builder.proxy(reqwest::Proxy::all(proxy.url.clone()).map_err(unfit)?);
    }
    builder.build().map_err(unfit)
}

/// Fetches a small JSON document. A failure names only the server, since the rest of a URL may be secret.
pub async fn json<T: DeserializeOwned>(url: &Url, bearer: Option<&str>, within: Duration) -> Result<T> {
    let who = url.origin().ascii_serialization();
    let unanswered =
        |error| -> Failure { Kind::Interrupted.because(format!("no answer from {who}: {}", cause(error))) };
    let request = client(Proxy::for_party(url)?.as_ref())?.get(url.clone()).timeout(within);
    let request = bearer.into_iter().fold(request, |request, bearer| request.bearer_auth(bearer));
    let (mut response, mut body) = (request.send().await.map_err(unanswered)?, Vec::new());
    let status = response.status();
    if status != StatusCode::OK {
        let passes = status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS;
        return Err(
            if passes { Kind::Interrupted } else { Kind::Denied }.because(format!("{who} answered {status}"))
        );
    }
    while body.len() <= LONGEST_DOCUMENT
        && let Some(chunk) = response.chunk().await.map_err(unanswered)?
    {
        body.extend(chunk);
    }
    serde_json::from_slice(&body)
        .map_err(|_| Kind::Other.because(format!("{who} did not send the document that was due")))
}

/// What lies at the bottom of an error. The top would quote the URL.
pub fn cause(error: reqwest::Error) -> String {
    printable(&causes(&error.without_url()).last().map(ToString::to_string).unwrap_or_default())
}

pub fn causes<'a>(error: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    // The source of an I/O error is that of the error inside it, which would be passed over.
    std::iter::successors(Some(error), |&error| match error.downcast_ref::<io::Error>() {
        Some(error) => error.get_ref().map(|inner| inner as _),
        None => error.source(),
    })
}
