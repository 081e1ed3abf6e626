//! The keys that issuers publish, found as OpenID Connect Discovery says.

use std::{collections::HashMap, sync::Arc, time::Duration};

use blockferry_common::net::public;
use blockferry_model::failure::{Kind, Result};
use jsonwebtoken::{
    DecodingKey, Header,
    jwk::{Jwk, PublicKeyUse},
};
use parking_lot::Mutex;
use serde::Deserialize;
use tokio::time::{Instant, sleep_until};

use super::rules::{Issuer, is_safe};

/// A key that its issuer has withdrawn is believed for at most this long.
const BELIEVED_FOR: Duration = Duration::from_secs(5 * 60);
/// Strangers can send tokens, and must not have the tracker flood an issuer.
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
/// Both requests, and the pause, fit in the time that a stranger's connection has.
const ANSWER_WITHIN: Duration = Duration::from_secs(4);

#[derive(Default)]
pub(super) struct Keys(Mutex<HashMap<String, Arc<Slot>>>);

#[derive(Default)]
struct Slot {
    known: Mutex<Known>,
    /// When the issuer last answered or failed to, which serves all who were waiting then. It is held while it is asked.
    asked: tokio::sync::Mutex<Option<(Instant, Result<()>)>>,
}

#[derive(Default)]
struct Known {
    keys: Vec<Jwk>,
    fetched: Option<Instant>,
}

impl Keys {
    /// Those that may have signed a token with this header. A key that is not known has the issuer asked again.
    pub(super) async fn fitting(&self, issuer: &Issuer, header: &Header) -> Result<Vec<DecodingKey>> {
        let slot = self.0.lock().entry(issuer.text.clone()).or_default().clone();
        let is_fresh = slot.known.lock().fetched.is_some_and(|fetched| fetched.elapsed() < BELIEVED_FOR);
        if !is_fresh || header.kid.is_none() || slot.known.lock().fitting(header).is_empty() {
            // On a task of its own, so that a caller who hangs up does not cut the pause short.
            let refreshed = tokio::spawn(slot.clone().refresh(issuer.clone())).await;
            let refreshed = refreshed.map_err(|error| Kind::Interrupted.because(error))?;
            refreshed.map_err(|failure| {
                failure.during(format!("the tracker cannot get the keys of {}", issuer.text))
            })?;
        }
        Ok(slot.known.lock().fitting(header))
    }
}

impl Slot {
    async fn refresh(self: Arc<Self>, issuer: Issuer) -> Result<()> {
        let (came, mut asked) = (Instant::now(), self.asked.lock().await);
        match asked.clone() {
            Some((at, outcome)) if at > came => return outcome,
            Some((at, _)) => sleep_until(at + SHORTEST_PAUSE).await,
            None => {}
        }
        let outcome = fetch(&issuer)
            .await
            .map(|keys| *self.known.lock() = Known { keys, fetched: Some(Instant::now()) });
        *asked = Some((Instant::now(), outcome.clone()));
        outcome
    }
}

impl Known {
    fn fitting(&self, header: &Header) -> Vec<DecodingKey> {
        let fits = |Jwk { common, .. }: &&Jwk| {
            (header.kid.is_none() || common.key_id == header.kid)
                && common.public_key_use.as_ref().is_none_or(|purpose| *purpose == PublicKeyUse::Signature)
                && common
                    .key_algorithm
                    .as_ref()
                    .is_none_or(|own| own.to_string().parse().ok() == Some(header.alg))
        };
        self.keys.iter().filter(fits).filter_map(|key| DecodingKey::from_jwk(key).ok()).collect()
    }
}

async fn fetch(issuer: &Issuer) -> Result<Vec<Jwk>> {
    #[derive(Deserialize)]
    struct Configuration {
        issuer: String,
        jwks_uri: String,
    }
    #[derive(Deserialize)]
    struct Set {
        keys: Vec<serde_json::Value>,
    }
    let found: Configuration = public::json(&issuer.configuration, None, ANSWER_WITHIN).await?;
    let place = found.jwks_uri.parse().ok().filter(|place| found.issuer == issuer.text && is_safe(place));
    let place = place.ok_or_else(|| {
        Kind::Denied.because("its configuration is another issuer's, or has no https:// URL for keys")
    })?;
    let Set { keys } = public::json(&place, None, ANSWER_WITHIN).await?;
    // A key of a kind that is not known here must not cost the others.
    Ok(keys.into_iter().filter_map(|key| serde_json::from_value(key).ok()).collect())
}
