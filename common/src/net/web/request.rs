//! Sends a request, follows its redirects, and turns whatever is not success into a setback.

use std::{
    collections::HashMap,
    pin::pin,
    sync::Arc,
    time::{Duration, SystemTime},
};

use blockferry_model::{
    failure::{Kind, Result},
    names::printable,
};
use parking_lot::Mutex;
use reqwest::{
    Client, Method, Response, StatusCode, Url,
    header::{
        ACCEPT_ENCODING, AUTHORIZATION, CONTENT_LENGTH, CONTENT_RANGE, HOST, HeaderMap, HeaderName, LOCATION,
        RETRY_AFTER,
    },
};
use tokio::sync::Notify;

use super::{Setback, Upload};
use crate::net::{
    Proxy,
    public::{self, cause, causes},
};

const MOST_REDIRECTS: usize = 20;
/// A cache may fetch the file for itself before it answers.
const ANSWER_WITHIN: Duration = Duration::from_secs(60);
/// On a slow link, the socket's buffer takes long to drain.
const UPLOAD_MOVES_WITHIN: Duration = Duration::from_secs(300);

#[derive(Clone)]
pub struct Call {
    pub method: Method,
    pub url: Url,
    pub headers: HeaderMap,
    pub upload: Option<Upload>,
}

impl Call {
    pub fn new(method: Method, url: Url) -> Self {
        Self { method, url, headers: HeaderMap::new(), upload: None }
    }

    /// It replaces any of that name. A value that no header can have is left out.
    pub fn with(mut self, name: HeaderName, value: &str) -> Self {
        if let Ok(value) = value.parse() {
            self.headers.insert(name, value);
        }
        self
    }
}

/// The last response to a call, whatever its status.
pub struct Answer {
    pub response: Response,
    who: String,
}

/// Keeps connections for later calls.
#[derive(Default)]
pub struct Web {
    /// By their proxies.
    clients: Mutex<HashMap<Option<Url>, Client>>,
}

impl Web {
    pub async fn send(&self, call: &Call) -> Result<Answer, Setback> {
        let (first, mut call) = (&call.url, call.clone());
        for _ in 0..=MOST_REDIRECTS {
            let proxy = Proxy::for_url(&call.url)?;
            // Of another's URL only the host is shown, since its path may be signed too.
            let who = if call.url.origin() == first.origin() {
                "the server".into()
            } else {
                call.url.origin().ascii_serialization()
            };
            let who = proxy.as_ref().map_or(who.clone(), |proxy| format!("{who} or {proxy}"));
            let response = ask(self.client(proxy.as_ref())?, &call, &who).await?;
            let location =
                response.headers().get(LOCATION).map(|value| String::from_utf8_lossy(value.as_bytes()));
            call.url = match (response.status().as_u16(), call.method.is_safe(), location) {
                (301..=303, true, Some(location)) | (307 | 308, _, Some(location)) => {
                    follow(first, &call.url, &location)?
                }
                _ => return Ok(Answer { response, who }),
            };
            if call.url.origin() != first.origin() {
                let is_for_the_first = |name: &&HeaderName| {
                    [AUTHORIZATION, HOST].contains(name) || name.as_str().starts_with("x-amz-")
                };
                let names = Vec::from_iter(call.headers.keys().filter(is_for_the_first).cloned());
                names.iter().for_each(|name| drop(call.headers.remove(name)));
            }
        }
        Err(Kind::Other.because(format!("it redirects more than {MOST_REDIRECTS} times")).into())
    }

    fn client(&self, proxy: Option<&Proxy>) -> Result<Client> {
        let (mut clients, key) = (self.clients.lock(), proxy.map(|proxy| proxy.url.clone()));
        if let Some(client) = clients.get(&key) {
            return Ok(client.clone());
        }
        Ok(clients.entry(key).or_insert(public::client(proxy)?).clone())
    }
}

async fn ask(client: Client, call: &Call, who: &str) -> Result<Response, Setback> {
    // A checksum and a range are of the file's own bytes.
    let mut request =
        client.request(call.method.clone(), call.url.clone()).header(ACCEPT_ENCODING, "identity");
    let (moved, mut within) = (Arc::<Notify>::default(), ANSWER_WITHIN);
    if let Some(upload) = &call.upload {
        request = request.header(CONTENT_LENGTH, upload.bytes.len()).body(upload.body(moved.clone()));
        within = UPLOAD_MOVES_WITHIN;
    }
    let unanswered =
        |why| Setback::Unanswered(Kind::Interrupted.because(format!("no answer from {who}: {why}")));
    let mut sent = pin!(request.headers(call.headers.clone()).send());
    let answer = loop {
        tokio::select! {
            answer = &mut sent => break answer,
            moved = tokio::time::timeout(within, moved.notified()) => moved.map_err(|_| unanswered("it is silent".into()))?,
        }
    };
    answer.map_err(|error| {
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

impl Answer {
    pub fn status(&self) -> StatusCode {
        self.response.status()
    }

    /// What it means if its status is not the one that was hoped for. `how_to_enter` is the advice for a denial.
    pub fn refusal(&self, how_to_enter: &str) -> Setback {
        let status = self.status();
        let failure =
            |kind: Kind, advice: &str| kind.because(format!("{} answered {status}{advice}", self.who));
        match status.as_u16() {
            404 | 410 => failure(Kind::NotFound, "; check the URL").into(),
            401 | 403 | 407 => failure(Kind::Denied, &format!("; {how_to_enter}")).into(),
            408 | 429 | 500.. => Setback::Busy(failure(Kind::Interrupted, ""), self.retry_after()),
            _ => failure(Kind::Other, ", and sent no file").into(),
        }
    }

    /// It is given in seconds, or as a date.
    fn retry_after(&self) -> Option<Duration> {
        let text = header(&self.response, RETRY_AFTER)?;
        let until_date = || httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::now()).ok();
        text.parse().ok().map(Duration::from_secs).or_else(until_date)
    }
}

pub fn header(response: &Response, name: HeaderName) -> Option<&str> {
    response.headers().get(name)?.to_str().ok()
}

/// Where in the file the body begins, and how long the file is.
pub fn extent(response: &Response) -> Option<(u64, Option<u64>)> {
    match response.status() {
        StatusCode::RANGE_NOT_SATISFIABLE => None,
        StatusCode::PARTIAL_CONTENT => {
            let (range, total) = header(response, CONTENT_RANGE)?.strip_prefix("bytes ")?.split_once('/')?;
            Some((range.split_once('-')?.0.parse().ok()?, Some(total.parse().ok()?)))
        }
        _ => Some((0, response.content_length())),
    }
}
