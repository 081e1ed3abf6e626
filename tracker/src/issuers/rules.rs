//! The operator's file of rules: which tokens give which credentials. `docs/pipelines.md` has its format.

use std::{collections::BTreeMap, path::Path, time::Duration};

use blockferry_common::net::{Role, is_loopback};
use blockferry_host::text;
use blockferry_model::{
    failure::{Kind, Result},
    names::{Patterns, SiteName},
};
use jsonwebtoken::{Algorithm, AlgorithmFamily};
use reqwest::Url;
use serde::Deserialize;
use wildmatch::WildMatchPattern;

const LONGEST_FILE: u64 = 1 << 20;
const LONGEST_LIFE: Duration = Duration::from_secs(60 * 60);

/// Only `*` is special.
type Pattern = WildMatchPattern<'*', '\0'>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct File {
    #[serde(default)]
    pipeline: Vec<Rule>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Rule {
    pub(super) name: SiteName,
    pub(super) issuer: Issuer,
    /// With none, the authority's fingerprint.
    pub(super) audience: Option<String>,
    #[serde(default = "usual_algorithms")]
    pub(super) algorithms: Vec<Algorithm>,
    claims: BTreeMap<String, Wanted>,
    pub(super) role: Role,
    #[serde(default)]
    pub(super) tags: Patterns,
    #[serde(default)]
    pub(super) sites: Patterns,
    #[serde(default)]
    pub(super) life: Life,
}

fn usual_algorithms() -> Vec<Algorithm> {
    vec![Algorithm::RS256]
}

#[derive(Clone, Deserialize)]
#[serde(try_from = "String")]
pub(super) struct Issuer {
    /// A token's `iss` must be this, letter for letter.
    pub(super) text: String,
    pub(super) configuration: Url,
}

impl TryFrom<String> for Issuer {
    type Error = &'static str;
    fn try_from(text: String) -> Result<Self, Self::Error> {
        let configuration =
            format!("{}/.well-known/openid-configuration", text.trim_end_matches('/')).parse().ok();
        Ok(Self { configuration: configuration.filter(is_safe).ok_or("an issuer is an https:// URL")?, text })
    }
}

/// Whether keys that come from there can be believed.
pub(super) fn is_safe(url: &Url) -> bool {
    url.scheme() == "https" || (url.scheme() == "http" && is_loopback(url))
}

#[derive(Deserialize)]
#[serde(try_from = "String")]
pub(super) struct Life(pub(super) Duration);

impl Default for Life {
    fn default() -> Self {
        Self(Duration::from_secs(10 * 60))
    }
}

impl TryFrom<String> for Life {
    type Error = &'static str;
    fn try_from(text: String) -> Result<Self, Self::Error> {
        let life = humantime::parse_duration(&text)
            .ok()
            .filter(|life| (Duration::from_secs(1)..=LONGEST_LIFE).contains(life));
        life.map(Self).ok_or("write a time like \"10m\", of at most an hour")
    }
}

/// Patterns, of which a claim must fit one.
#[derive(Deserialize)]
#[serde(try_from = "toml::Value")]
struct Wanted(Vec<String>);

impl TryFrom<toml::Value> for Wanted {
    type Error = &'static str;
    fn try_from(value: toml::Value) -> Result<Self, Self::Error> {
        let text = |value| match value {
            toml::Value::String(text) => Ok(text),
            toml::Value::Integer(number) => Ok(number.to_string()),
            toml::Value::Boolean(truth) => Ok(truth.to_string()),
            _ => Err(
                "write a claim's value as text, or as a list of texts; put a name that has dots in quotes",
            ),
        };
        let items = if let toml::Value::Array(items) = value { items } else { vec![value] };
        items.into_iter().map(text).collect::<Result<_, _>>().map(Self)
    }
}

impl Rule {
    /// The first claim that a token with these `values` does not meet.
    pub(super) fn unmet_claim(&self, values: impl Fn(&str) -> Vec<String>) -> Option<&str> {
        let meets = |name, Wanted(patterns): &Wanted| {
            values(name)
                .iter()
                .any(|value| patterns.iter().any(|pattern| Pattern::new(pattern).matches(value)))
        };
        self.claims.iter().find(|(name, wanted)| !meets(name, wanted)).map(|(name, _)| name.as_str())
    }

    fn check(&self) -> Result<(), &'static str> {
        if self.algorithms.iter().any(|algorithm| AlgorithmFamily::Hmac.algorithms().contains(algorithm)) {
            return Err("takes an algorithm with a shared secret, which no issuer publishes");
        }
        let is_public =
            self.issuer.configuration.host_str().is_some_and(|host| PUBLIC_ISSUERS.contains(&host));
        let narrows = |(name, Wanted(patterns)): (&String, &Wanted)| {
            let fixes_owner =
                |pattern: &String| pattern.split_once('*').is_none_or(|(fixed, _)| fixed.contains('/'));
            if is_public {
                OWNERS.contains(&name.as_str()) && patterns.iter().all(fixes_owner)
            } else {
                patterns.iter().all(|pattern| !pattern.trim_matches('*').is_empty())
            }
        };
        self.claims.iter().any(narrows).then_some(()).ok_or(
            "would let in anyone's job; give it a claim that says whose it is, such as repository or project_path, with no * in the owner",
        )
    }
}

/// At these, anyone can have a repository with a branch, an environment or a runner of any name.
const PUBLIC_ISSUERS: [&str; 2] = ["token.actions.githubusercontent.com", "gitlab.com"];
/// Their claims that say whose a job is.
const OWNERS: [&str; 10] = [
    "namespace_id",
    "namespace_path",
    "project_id",
    "project_path",
    "repository",
    "repository_id",
    "repository_owner",
    "repository_owner_id",
    "sub",
    "workflow_ref",
];

pub(super) fn read(path: &Path) -> Result<Vec<Rule>> {
    parse(&text::read(path, LONGEST_FILE)?).map_err(|failure| failure.during(path.display()))
}

fn parse(text: &str) -> Result<Vec<Rule>> {
    let File { pipeline: rules } = toml::from_str(text).map_err(|error| {
        let line = error
            .span()
            .and_then(|span| text.get(..span.start))
            .map_or(1, |before| before.split('\n').count());
        Kind::Usage.because(format!("line {line}: {}", error.message()))
    })?;
    for rule in &rules {
        rule.check().map_err(|why| Kind::Usage.because(format!("the rule {} {why}", rule.name)))?;
    }
    Ok(rules)
}

#[cfg(test)]
mod tests {
    use blockferry_damage as damage;

    use super::*;

    const RULE: &str = r#"
        [[pipeline]]
        name = "ci"
        issuer = "https://token.actions.githubusercontent.com"
        role = "publisher"
        claims = { repository_id = 7, ref = ["refs/heads/main", "refs/tags/v?*"] }
    "#;

    #[test]
    fn a_token_must_meet_every_claim() {
        let rule = parse(RULE).unwrap().remove(0);
        let unmet = |id: &str, reference: &str| {
            rule.unmet_claim(|name| {
                (if name == "ref" { reference } else { id }).split_terminator(',').map(Into::into).collect()
            })
        };
        assert_eq!([unmet("7", "refs/heads/main"), unmet("8,7", "refs/tags/v?1")], [None; 2]);
        assert_eq!(
            [unmet("77", "refs/heads/main"), unmet("", "refs/heads/main")],
            [Some("repository_id"); 2]
        );
        assert_eq!([unmet("7", "refs/heads/main2"), unmet("7", "refs/tags/v1")], [Some("ref"); 2]);
    }

    #[test]
    fn a_rule_that_lets_in_more_than_was_meant_is_refused() {
        for (from, to, words) in [
            ("repository_id = 7, ", "", "anyone's job"),
            ("= 7", "= '*'", "anyone's job"),
            ("repository_id = 7", "sub = 'repo:*:ref:refs/heads/main'", "anyone's job"),
            ("repository_id = 7", "repository = 'acme*'", "anyone's job"),
            ("repository_id = 7", "runner_environment = 'self-hosted'", "anyone's job"),
            ("https:", "http:", "line 4: an issuer is"),
            ("role =", "tag = ['web']\nrole =", "unknown field `tag`"),
            ("role =", "life = '2d'\nrole =", "at most an hour"),
            ("role =", "algorithms = ['HS256']\nrole =", "shared secret"),
        ] {
            let refusal = parse(&RULE.replace(from, to)).err().unwrap().message;
            assert!(refusal.contains(words), "{refusal}");
        }
        assert!(
            damage::texts(RULE, 1000)
                .all(|text| parse(&text).err().is_none_or(|failure| failure.kind == Kind::Usage))
        );
    }
}
