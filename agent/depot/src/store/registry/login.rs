//! Answers a registry's challenges with what `docker login` or `podman login` has stored.

use std::{
    collections::BTreeMap,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::Duration,
};

use async_trait::async_trait;
use base64::prelude::{BASE64_STANDARD, Engine};
use blockferry_common::net::{
    Pacer, is_loopback,
    web::{Call, Setback, Upload, Web, header},
};
use blockferry_host::task::blocking;
use blockferry_model::{
    failure::{Kind, Result},
    names::brief,
};
use docker_credential::{CredentialRetrievalError, DockerCredential};
use parking_lot::Mutex;
use reqwest::{
    Method, Response, StatusCode, Url,
    header::{AUTHORIZATION, CONTENT_TYPE, WWW_AUTHENTICATE},
};
use serde::Deserialize;
use tokio::sync::OnceCell;

use crate::store::http::Door;

const ANSWER_WITHIN: Duration = Duration::from_secs(60);
const LONGEST_TOKEN: usize = 1 << 20;

pub(super) struct Login {
    host: String,
    repository: String,
    root: Url,
    /// It is on loopback and has no TLS, which Docker allows too.
    is_plain: AtomicBool,
    has_tls: AtomicBool,
    credentials: OnceCell<Option<DockerCredential>>,
    /// The value for the header.
    authorization: Mutex<Option<String>>,
}

impl Login {
    pub(super) fn new(host: &str, repository: &str, root: &Url) -> Self {
        let (is_plain, has_tls, credentials, authorization) = Default::default();
        Self {
            host: host.into(),
            repository: repository.into(),
            root: root.clone(),
            is_plain,
            has_tls,
            credentials,
            authorization,
        }
    }

    /// An upload may be sent elsewhere, and the password must not follow it.
    fn is_registry(&self, url: &Url) -> bool {
        (url.host(), url.port()) == (self.root.host(), self.root.port())
            && (url.scheme() == "https" || self.is_plain.load(Relaxed))
    }

    async fn credentials(&self) -> Result<Option<&DockerCredential>> {
        // Docker keeps those of its own hub under this name.
        let host =
            if self.host == "docker.io" { "https://index.docker.io/v1/".into() } else { self.host.clone() };
        let find = move || {
            let found = docker_credential::get_credential(&host);
            match found.or_else(|error| docker_credential::get_podman_credential(&host).map_err(|_| error)) {
                Err(CredentialRetrievalError::HelperFailure { stdout, .. })
                    if stdout.contains("credentials not found") =>
                {
                    None
                }
                Err(
                    CredentialRetrievalError::ConfigNotFound
                    | CredentialRetrievalError::ConfigReadError
                    | CredentialRetrievalError::NoCredentialConfigured,
                ) => None,
                found => found
                    .inspect_err(|error| {
                        tracing::warn!("going on without Docker's credentials: {}", brief(&error.to_string()))
                    })
                    .ok(),
            }
        };
        let load = || async {
            let found = tokio::time::timeout(ANSWER_WITHIN, blocking(find)).await;
            found.map_err(|_| Kind::Interrupted.because("Docker's credential helper does not answer"))
        };
        Ok(self.credentials.get_or_try_init(load).await?.as_ref())
    }

    async fn token(&self, challenge: &BTreeMap<String, String>, call: &Call) -> Result<String> {
        let realm = challenge.get("realm").and_then(|realm| Url::parse(realm).ok());
        let mut realm = realm
            .filter(|realm| realm.scheme() == "https" || (is_loopback(realm) && is_loopback(&self.root)))
            .ok_or_else(|| Kind::Denied.because("the registry names no token service with https"))?;
        let rights = if call.method.is_safe() { "pull" } else { "pull,push" };
        let ours = format!("repository:{}:{rights}", self.repository);
        let scopes = challenge.get("scope").unwrap_or(&ours).split(' ').map(|scope| ("scope", scope));
        let fields =
            challenge.get("service").map(|service| ("service", service.as_str())).into_iter().chain(scopes);
        let call = match self.credentials().await? {
            Some(DockerCredential::IdentityToken(token)) => {
                let grant =
                    [("grant_type", "refresh_token"), ("client_id", "blockferry"), ("refresh_token", token)];
                let form = form_urlencoded::Serializer::new(String::new())
                    .extend_pairs(fields.chain(grant))
                    .finish();
                let call =
                    Call::new(Method::POST, realm).with(CONTENT_TYPE, "application/x-www-form-urlencoded");
                Call { upload: Some(Upload { bytes: form.into(), pacer: Pacer::default() }), ..call }
            }
            credentials => {
                realm.query_pairs_mut().extend_pairs(fields);
                basic(credentials)
                    .iter()
                    .fold(Call::new(Method::GET, realm), |call, basic| call.with(AUTHORIZATION, basic))
            }
        };
        let token = tokio::time::timeout(ANSWER_WITHIN, self.fetch_token(&call)).await;
        let token = token.unwrap_or_else(|_| Err(Kind::Interrupted.because("it is silent")));
        token.map_err(|failure| failure.during("the registry's token service"))
    }

    async fn fetch_token(&self, call: &Call) -> Result<String> {
        #[derive(Deserialize)]
        struct Grant {
            token: Option<String>,
            access_token: Option<String>,
        }
        let (mut answer, mut body) =
            (Web::default().send(call).await.map_err(|setback| setback.failure().clone())?, Vec::new());
        if !answer.status().is_success() {
            return Err(answer.refusal(&self.how_to_enter()).failure().clone());
        }
        while let (true, Ok(Some(chunk))) = (body.len() < LONGEST_TOKEN, answer.response.chunk().await) {
            body.extend(chunk);
        }
        let token =
            serde_json::from_slice::<Grant>(&body).ok().and_then(|grant| grant.token.or(grant.access_token));
        token.ok_or_else(|| Kind::Interrupted.because("it sent no token"))
    }
}

#[async_trait]
impl Door for Login {
    async fn authorize(&self, call: &mut Call) -> Result<()> {
        if self.is_registry(&call.url) {
            if self.is_plain.load(Relaxed) {
                // It fails only between schemes of different kinds.
                let _ = call.url.set_scheme("http");
            }
            call.headers.extend(
                self.authorization
                    .lock()
                    .as_ref()
                    .and_then(|value| Some((AUTHORIZATION, value.parse().ok()?))),
            );
        }
        Ok(())
    }

    async fn reconsider(&self, call: &Call, answer: Result<&Response, &Setback>) -> Result<bool> {
        self.has_tls.fetch_or(answer.is_ok() && call.url.scheme() == "https", Relaxed);
        let response = match answer {
            Err(Setback::Unanswered(_))
                if is_loopback(&call.url) && call.url.scheme() == "https" && !self.has_tls.load(Relaxed) =>
            {
                self.is_plain.store(true, Relaxed);
                return Ok(true);
            }
            Ok(response)
                if response.status() == StatusCode::UNAUTHORIZED && self.is_registry(response.url()) =>
            {
                response
            }
            _ => return Ok(false),
        };
        let (scheme, challenge) = parse_challenge(header(response, WWW_AUTHENTICATE).unwrap_or_default());
        let answer = match scheme.as_str() {
            "bearer" => Some(format!("Bearer {}", self.token(&challenge, call).await?)),
            "basic" => basic(self.credentials().await?),
            _ => None,
        };
        let is_new = answer
            .as_ref()
            .is_some_and(|answer| call.headers.get(AUTHORIZATION).is_none_or(|shown| shown != answer));
        *self.authorization.lock() = answer;
        Ok(is_new)
    }

    fn how_to_enter(&self) -> String {
        format!("run `docker login {}` as a user who may do this", self.host)
    }
}

fn basic(credentials: Option<&DockerCredential>) -> Option<String> {
    let DockerCredential::UsernamePassword(user, password) = credentials? else { return None };
    Some(format!("Basic {}", BASE64_STANDARD.encode(format!("{user}:{password}"))))
}

/// Reads `Bearer realm="…",scope="a,b"`. The scheme and the names are given in small letters.
fn parse_challenge(text: &str) -> (String, BTreeMap<String, String>) {
    let ((scheme, mut rest), mut fields) =
        (text.trim().split_once(' ').unwrap_or((text, "")), BTreeMap::new());
    while let Some((name, after)) = rest.split_once('=') {
        let (after, end) = after.strip_prefix('"').map_or((after, ','), |quoted| (quoted, '"'));
        let value;
        (value, rest) = after.split_once(end).unwrap_or((after, ""));
        fields.insert(name.trim_matches([',', ' ']).to_lowercase(), value.into());
    }
    (scheme.to_lowercase(), fields)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_challenge_is_read_with_commas_in_quotes_and_with_bare_values() {
        let (scheme, fields) = parse_challenge(
            r#"Bearer Realm="https://a/t?x=1", service=hub,scope="repository:a/b:pull,push""#,
        );
        assert_eq!(
            (scheme.as_str(), &fields["realm"][..], &fields["service"][..]),
            ("bearer", "https://a/t?x=1", "hub")
        );
        assert_eq!(fields["scope"], "repository:a/b:pull,push");
    }
}
