//! Trades the ID token of a pipeline's job for a certificate, and does so again before that ends.

use std::{env, path::PathBuf, time::Duration};

use blockferry_model::{
    failure::{Kind, Result, required},
    time::Timestamp,
};
use blockferry_proto::certify_request::Proof;
use reqwest::Url;
use serde::Deserialize;

use super::{Issued, certify};
use crate::net::{AuthorityId, Dialer, Keyring, pem, public};

const ANSWER_WITHIN: Duration = Duration::from_secs(20);
const SHORTEST_PAUSE: Duration = Duration::from_millis(500);

pub struct Pipeline {
    authority: AuthorityId,
    source: Source,
}

/// Where a job's token comes from.
enum Source {
    Given(String),
    /// It is read each time, since Kubernetes and others replace it.
    File(PathBuf),
    /// GitHub Actions makes one on request.
    Service {
        url: Url,
        bearer: String,
    },
}

impl Pipeline {
    pub fn from_environment(authority: AuthorityId) -> Result<Self> {
        let variable = |name| env::var(name).ok().filter(|value| !value.trim().is_empty());
        let service = || {
            let mut url: Url = variable("ACTIONS_ID_TOKEN_REQUEST_URL")?.parse().ok()?;
            let audience = variable("FERRY_AUDIENCE").unwrap_or_else(|| authority.to_string());
            url.query_pairs_mut().append_pair("audience", &audience);
            Some(Source::Service { url, bearer: variable("ACTIONS_ID_TOKEN_REQUEST_TOKEN")? })
        };
        let file = || variable("FERRY_ID_TOKEN_FILE").map(|path| Source::File(path.into()));
        let source = variable("FERRY_ID_TOKEN").map(Source::Given).or_else(file).or_else(service).ok_or_else(|| {
            Kind::Denied.because(
                "--authority needs the job's ID token: in GitHub Actions give the job `permissions: id-token: write`, \
                 in GitLab list FERRY_ID_TOKEN under `id_tokens`, and elsewhere set FERRY_ID_TOKEN or FERRY_ID_TOKEN_FILE",
            )
        })?;
        Ok(Self { authority, source })
    }

    /// Gives the dialer credentials, and keeps them fresh for as long as the process runs.
    pub async fn sign_in(self, dialer: Dialer) -> Result<Dialer> {
        let keyring = Keyring::from(self.exchange(&dialer.as_stranger(self.authority)).await?.credentials);
        let dialer = dialer.showing(Some(keyring.clone()));
        tokio::spawn(self.keep_fresh(dialer.clone(), keyring));
        Ok(dialer)
    }

    /// It shows the certificate that it has, so that the tracker extends that, and with it the calls that are running.
    async fn keep_fresh(self, dialer: Dialer, keyring: Keyring) {
        let mut told = None;
        loop {
            let left = keyring.current().identity.expires.since(Timestamp::now());
            tokio::time::sleep((left / 3).max(SHORTEST_PAUSE)).await;
            let has_lapsed = keyring.current().identity.expires.has_passed();
            let dialer = if has_lapsed { dialer.as_stranger(self.authority) } else { dialer.clone() };
            match self.exchange(&dialer).await {
                Ok(issued) => keyring.replace(issued.credentials),
                Err(failure) if told.replace(failure.kind) == Some(failure.kind) => {}
                Err(failure) => tracing::warn!("cannot renew the job's certificate: {failure}"),
            }
        }
    }

    async fn exchange(&self, dialer: &Dialer) -> Result<Issued> {
        #[derive(Deserialize)]
        struct Answer {
            value: String,
        }
        let token = match &self.source {
            Source::Given(token) => token.clone(),
            // What names no file may be the token itself, so it is not quoted.
            Source::File(path) => pem::read(path).map_err(|failure| {
                failure.kind.because("cannot read the file that FERRY_ID_TOKEN_FILE names")
            })?,
            Source::Service { url, bearer } => {
                let answer = public::json::<Answer>(url, Some(bearer), ANSWER_WITHIN).await;
                answer.map_err(|failure| failure.during("cannot get the job's ID token"))?.value
            }
        };
        Ok(required(certify(dialer, self.authority, Proof::IdToken(token.trim().into())).await?)?)
    }
}
