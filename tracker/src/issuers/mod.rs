//! Decides what the ID token of a pipeline's job is worth.

mod keys;
mod rules;

use std::path::PathBuf;

use blockferry_common::net::{AuthorityId, Identity};
use blockferry_host::task::blocking;
use blockferry_model::{
    failure::{Failure, Kind, Result},
    names::printable,
    tag::Origin,
};
use jsonwebtoken::{Validation, dangerous::insecure_decode, errors::ErrorKind};
use keys::Keys;
use rules::Rule;
use serde_json::{Map, Value};

use crate::authority;

/// How far an issuer's clock may differ from the tracker's, in seconds.
const LEEWAY: u64 = 30;
const LONGEST_SHOWN: usize = 200;

pub(crate) struct Issuers {
    /// It is read for every token, so a change needs no restart.
    file: PathBuf,
    keys: Keys,
}

#[derive(serde::Deserialize)]
struct Claims(Map<String, Value>);

impl Claims {
    /// A list stands for each of its items.
    fn texts(&self, name: &str) -> Vec<String> {
        let text = |value: &Value| value.as_str().map_or_else(|| value.to_string(), Into::into);
        match self.0.get(name) {
            None | Some(Value::Null) => Vec::new(),
            Some(Value::Array(items)) => items.iter().map(text).collect(),
            Some(value) => vec![text(value)],
        }
    }

    /// The first of these that it has, for people.
    fn shown(&self, names: &[&str]) -> String {
        let found =
            names.iter().map(|name| self.texts(name)).find(|texts| !texts.is_empty()).unwrap_or_default();
        printable(&found.join(", ")).chars().take(LONGEST_SHOWN).collect()
    }

    /// By GitHub's names, or GitLab's.
    fn origin(&self) -> Origin {
        Origin {
            repository: self.shown(&["repository", "project_path", "sub"]),
            commit: self.shown(&["sha"]),
            run: self.shown(&["run_id", "pipeline_id"]),
        }
    }
}

fn refused(why: impl std::fmt::Display) -> Failure {
    Kind::Denied.because(format!("the job's ID token is refused: {why}"))
}

impl Issuers {
    pub(crate) fn new(file: PathBuf) -> Result<Self> {
        rules::read(&file).map(|_| Self { file, keys: Keys::default() })
    }

    /// The identity that the first fitting rule gives. Only an issuer that a rule names is ever asked for its keys.
    pub(crate) async fn judge(&self, token: &str, authority: AuthorityId) -> Result<(Identity, Origin)> {
        let file = self.file.clone();
        // The caller is a stranger, and is not shown the file's text.
        let mut rules = blocking(move || rules::read(&file)).await.map_err(|failure| {
            tracing::error!("{failure}");
            refused("the tracker cannot read its --issuers; its log says why")
        })?;
        let unread = insecure_decode::<Claims>(token)
            .map_err(|_| refused("it is no JWT with a known signature algorithm"))?;
        let (algorithm, issuer) =
            (unread.header.alg, unread.claims.0.get("iss").and_then(Value::as_str).unwrap_or_default());
        rules.retain(|rule| rule.issuer.text == issuer);
        let known = rules.first().map(|rule| rule.issuer.clone());
        let issuer = known
            .ok_or_else(|| refused(format!("no rule names its issuer, {}", unread.claims.shown(&["iss"]))))?;
        rules.retain(|rule| rule.algorithms.contains(&algorithm));
        if rules.is_empty() {
            return Err(refused(format!("no rule for its issuer takes the algorithm {algorithm:?}")));
        }

        let mut validation = Validation::new(algorithm);
        (validation.leeway, validation.validate_nbf, validation.validate_aud) = (LEEWAY, true, false);
        let mut verified = Err(refused("its issuer does not have the key that signed it"));
        for key in self.keys.fitting(&issuer, &unread.header).await? {
            verified = verified
                .or_else(|_| jsonwebtoken::decode::<Claims>(token, &key, &validation).map_err(explain));
        }
        let claims = verified?.claims;

        rules.retain(|rule| {
            claims.texts("aud").contains(&rule.audience.clone().unwrap_or_else(|| authority.to_string()))
        });
        let mut objection = format!("no rule takes its audience, {}", claims.shown(&["aud"]));
        for rule in rules {
            match rule.unmet_claim(|name| claims.texts(name)) {
                Some(name) if claims.texts(name).is_empty() => {
                    objection = format!("the rule {} needs the claim {name}", rule.name)
                }
                Some(name) => {
                    objection =
                        format!("the rule {} does not take the {name} {}", rule.name, claims.shown(&[name]))
                }
                None => {
                    let Rule { name, role, tags, sites, life, .. } = rule;
                    return Ok((
                        Identity { tags, sites, ..authority::identity(name, role, life.0) },
                        claims.origin(),
                    ));
                }
            }
        }
        Err(refused(objection))
    }
}

fn explain(error: jsonwebtoken::errors::Error) -> Failure {
    refused(match error.kind() {
        ErrorKind::ExpiredSignature => "it has expired",
        ErrorKind::ImmatureSignature => "it is not valid yet; compare the tracker's clock with the issuer's",
        ErrorKind::MissingRequiredClaim(_) | ErrorKind::InvalidClaimFormat(_) => {
            "it does not say when it expires"
        }
        _ => "its signature is not its issuer's",
    })
}
