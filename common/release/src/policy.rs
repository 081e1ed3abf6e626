//! Decides whether a release is one that a site may take.

use std::{collections::BTreeSet, str::FromStr};

use blockferry_model::{
    failure::{Failure, Kind, Result},
    names::{Patterns, TagName},
    release::{MOST_SIGNATURES, Release, Statement},
    time::Timestamp,
};
use serde::{Deserialize, Serialize};

use crate::{Signers, fingerprint, signer};

/// How many must have signed the releases of some tags.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Quorum {
    tags: Patterns,
    count: usize,
}

impl FromStr for Quorum {
    type Err = Failure;
    fn from_str(text: &str) -> Result<Self> {
        let (tags, count) = text.rsplit_once('=').unwrap_or(("*", text));
        let count =
            count.parse().ok().filter(|count| (1..=MOST_SIGNATURES).contains(count)).ok_or_else(|| {
                Kind::Usage.because(format!(
                    "write a number from 1 to {MOST_SIGNATURES}, alone or like '*:stable=2'"
                ))
            })?;
        Ok(Self { tags: Vec::from_iter(tags.split(',').map(String::from)).try_into()?, count })
    }
}

impl TryFrom<String> for Quorum {
    type Error = Failure;
    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

impl From<Quorum> for String {
    fn from(Quorum { tags, count }: Quorum) -> Self {
        format!("{}={count}", tags.texts().join(","))
    }
}

/// Whose signatures count, and how many it takes.
#[derive(Debug)]
pub struct Trust {
    pub signers: Signers,
    pub quorums: Vec<Quorum>,
}

/// Why a release is not taken.
#[derive(Debug, PartialEq, Eq)]
pub struct Shortfall {
    pub reason: String,
    /// A trusted key has signed it, and only others have yet to.
    pub awaits_others: bool,
}

impl From<String> for Shortfall {
    fn from(reason: String) -> Self {
        Self { reason, awaits_others: false }
    }
}

impl Trust {
    /// `taken` is the last release of this tag that the site has taken. Keys are judged as of `now`, since whoever
    /// holds a key can write any date.
    pub fn judge(
        &self,
        release: &Release,
        taken: Option<&Statement>,
        now: Timestamp,
    ) -> Result<(), Shortfall> {
        let statement @ Statement { tag, number, at, .. } = &release.statement;
        let (signed, needed) = (self.count(release, now)?, self.quorum(tag));
        if let Some(end) = statement.expires.filter(|&end| end <= now) {
            return Err(format!("move {number} of {tag} expired at {end}; sign it anew").into());
        }
        if let Some(taken) = taken.filter(|taken| !statement.may_follow(taken)) {
            let advice = if *at > taken.at {
                format!("if the catalog was restored, sign with --move {}", taken.number.saturating_add(1))
            } else {
                "to go back, sign a new move".into()
            };
            return Err(format!(
                "move {number} of {tag}, signed at {at}, is older than move {}, signed at {}, which was taken here; {advice}",
                taken.number, taken.at
            )
            .into());
        }
        if signed < needed {
            let reason = format!(
                "move {number} of {tag} has {signed} of the {needed} signatures that it needs; \
                 each party adds its own with `agent tag {tag} {} --sign KEY`",
                statement.image()
            );
            return Err(Shortfall { reason, awaits_others: true });
        }
        Ok(())
    }

    fn quorum(&self, tag: &TagName) -> usize {
        let fitting = self.quorums.iter().filter(|quorum| quorum.tags.allow(tag.as_str()));
        fitting.map(|quorum| quorum.count).max().unwrap_or(1)
    }

    /// How many trusted parties have signed, if any has. Two keys of one name are one party, and so are two names of one key.
    fn count(&self, Release { statement, signatures }: &Release, now: Timestamp) -> Result<usize, String> {
        let (mut parties, mut seen, mut objection) = (0, BTreeSet::new(), "it has no signature".to_owned());
        for signature in signatures {
            let Some(key) = signer(statement, signature) else {
                objection = "its signature is not that of this statement".into();
                continue;
            };
            objection = format!("it is signed by the key {}, which is not trusted here", fingerprint(&key));
            let mut names = BTreeSet::new();
            for line in self.signers.0.iter().filter(|line| line.key == key) {
                match line.objection(&statement.namespace(), now) {
                    Some(why) => objection = why,
                    None => names.extend(line.principals.split(',')),
                }
            }
            parties += usize::from(!names.is_empty() && names.is_disjoint(&seen));
            seen.extend(names);
        }
        if parties == 0 {
            return Err(format!(
                "move {} of {} does not count: {objection}",
                statement.number, statement.tag
            ));
        }
        Ok(parties)
    }
}

#[cfg(test)]
mod tests {
    use blockferry_model::manifest::Seal;
    use ssh_key::{PrivateKey, private::Ed25519Keypair};

    use super::*;

    fn key(seed: u8) -> PrivateKey {
        Ed25519Keypair::from_seed(&[seed; 32]).into()
    }

    fn release(tag: &str, seeds: &[u8]) -> Release {
        let (tag, by) = (tag.parse().unwrap(), String::new());
        let statement =
            Statement { tag, number: 1, seal: Seal([9; 32]), size: 1, by, at: Timestamp(0), expires: None };
        let sign = |&seed: &u8| {
            let all = key(seed)
                .sign(&statement.namespace(), ssh_key::HashAlg::Sha512, statement.to_string().as_bytes())
                .unwrap();
            crate::wrap(&statement, all.public_key(), all.signature().clone(), String::new()).unwrap()
        };
        Release { signatures: seeds.iter().map(sign).collect(), statement }
    }

    #[test]
    fn a_quorum_counts_parties_and_not_signatures_keys_or_lines() {
        let line = |(name, seed)| format!("{name} {}\n", key(seed).public_key().to_openssh().unwrap());
        let signers = [("ci", 1), ("ci", 2), ("alias", 1), ("ops", 3)].map(line).concat().parse().unwrap();
        let trust = Trust { signers, quorums: vec!["*:stable=2".parse().unwrap()] };
        let judge = |tag, seeds: &[u8]| {
            trust.judge(&release(tag, seeds), None, Timestamp(0)).map_err(|short| short.awaits_others)
        };
        assert_eq!(
            [judge("web:test", &[1]), judge("web:stable", &[1, 3]), judge("web:stable", &[4, 3, 2])],
            [Ok(()); 3]
        );
        for seeds in [&[1][..], &[1, 1], &[1, 2], &[2, 1], &[3, 4]] {
            assert_eq!(judge("web:stable", seeds), Err(true), "{seeds:?}");
        }
        assert_eq!([judge("web:test", &[]), judge("web:test", &[4])], [Err(false); 2]);
    }
}
