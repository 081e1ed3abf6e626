//! A release: the signed statement that a tag names an image. `docs/releases.md` has its format.

use std::{
    collections::BTreeMap,
    fmt,
    str::FromStr,
    time::{Duration, UNIX_EPOCH},
};

use serde::{Deserialize, Serialize};

use crate::{
    failure::{Failure, Kind, Malformed, Result, ensure},
    ids::ImageId,
    manifest::Seal,
    names::{TagName, drives_terminal},
    time::Timestamp,
};

const HEADING: &str = "blockferry release ";
const VERSION: &str = "1";
const LONGEST_NAME: usize = 255;
pub const MOST_SIGNATURES: usize = 8;
/// Enough for an RSA key of 16,384 bits.
const LONGEST_SIGNATURE: usize = 8 << 10;
/// How far a signer's clock may differ from the tracker's, or from the last signer's.
pub const CLOCK_TOLERANCE: Duration = Duration::from_secs(10 * 60);

/// What is signed. It has exactly one text.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub struct Statement {
    pub tag: TagName,
    /// Counts the tag's moves, from 1.
    pub number: u64,
    pub seal: Seal,
    pub size: u64,
    pub by: String,
    pub at: Timestamp,
    pub expires: Option<Timestamp>,
}

impl Statement {
    pub fn image(&self) -> ImageId {
        self.seal.image()
    }

    /// Each tag has its own, so that OpenSSH's `namespaces` option holds a key to its tags.
    pub fn namespace(&self) -> String {
        format!("blockferry:{}", self.tag)
    }

    /// Whether a site that has taken `other` may take this.
    ///
    /// The number alone would not do. The tracker gives it, and could give a high one to a release that it holds back.
    pub fn may_follow(&self, other: &Self) -> bool {
        self == other || (self.number >= other.number && self.at > other.at)
    }
}

impl fmt::Display for Statement {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { tag, number, seal, size, by, at, expires } = self;
        let time =
            |time: &Timestamp| humantime::format_rfc3339_millis(UNIX_EPOCH + Duration::from_millis(time.0));
        write!(formatter, "{HEADING}{VERSION}\ntag {tag}\nmove {number}\n")?;
        write!(formatter, "seal {}\nsize {size}\nby {by}\ntime {}\n", blake3::Hash::from(seal.0), time(at))?;
        expires.iter().try_for_each(|expires| writeln!(formatter, "expires {}", time(expires)))
    }
}

impl FromStr for Statement {
    type Err = Failure;
    fn from_str(text: &str) -> Result<Self> {
        let mut lines = text.lines();
        if lines.next().and_then(|line| line.strip_prefix(HEADING)).is_some_and(|version| version != VERSION)
        {
            return Err(Kind::Other
                .because("a release has a format that this program does not know; upgrade Blockferry"));
        }
        let mut field = |name: &str| lines.next()?.strip_prefix(name)?.strip_prefix(' ');
        let time = |text| {
            Some(
                Timestamp::default()
                    + humantime::parse_rfc3339(text).ok()?.duration_since(UNIX_EPOCH).ok()?,
            )
        };
        let is_name = |name: &&str| name.len() <= LONGEST_NAME && !name.chars().any(drives_terminal);
        let mut read = || {
            Some(Self {
                tag: field("tag")?.parse().ok()?,
                number: field("move")?.parse().ok()?,
                seal: Seal(blake3::Hash::from_hex(field("seal")?).ok()?.into()),
                size: field("size")?.parse().ok()?,
                by: field("by").filter(is_name)?.into(),
                at: field("time").and_then(time)?,
                expires: field("expires").and_then(time),
            })
        };
        let exact = read().filter(|statement| statement.to_string() == text);
        Ok(exact.ok_or(Malformed("a release's statement cannot be read"))?)
    }
}

impl TryFrom<String> for Statement {
    type Error = Failure;
    fn try_from(text: String) -> Result<Self> {
        text.parse()
    }
}

impl From<Statement> for String {
    fn from(statement: Statement) -> Self {
        statement.to_string()
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Signature {
    /// As `ssh-keygen -Y sign` writes it.
    pub text: String,
    /// Who brought it, and its key's fingerprint. These are the tracker's word, and are only ever shown.
    pub by: String,
    pub key: String,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Release {
    pub statement: Statement,
    pub signatures: Vec<Signature>,
}

impl Release {
    pub fn within_limits(self) -> Result<Self, Malformed> {
        let fits = |Signature { text, by, key }: &Signature| {
            text.len() <= LONGEST_SIGNATURE && by.len().max(key.len()) <= LONGEST_NAME
        };
        let fit = self.signatures.len() <= MOST_SIGNATURES && self.signatures.iter().all(fits);
        ensure(fit, "a release has too many signatures, or too long a one").map(|()| self)
    }

    /// Who signed it and until when, for people.
    pub fn signers(&self) -> String {
        let signers: Vec<_> =
            self.signatures.iter().map(|each| format!("{} ({})", each.by, each.key)).collect();
        signers.join(", ") + &self.statement.expires.map_or(String::new(), |end| format!(", until {end}"))
    }
}

/// Why a site has not followed a tag.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Refusal {
    pub reason: String,
    /// The site has a path for the tag, and is not just waiting for more signatures.
    pub firm: bool,
}

pub type Refusals = BTreeMap<TagName, Refusal>;
/// A daemon reports no more than this many.
pub const MOST_REFUSALS: usize = 64;

#[cfg(test)]
mod tests {
    use super::*;

    const TEXT: &str = "blockferry release 1\ntag web:stable\nmove 7\n\
        seal 0102030405060708090a0b0c0d0e0f101112131415161718191a1b1c1d1e1f20\nsize 4096\nby web ci\n\
        time 1970-01-01T00:00:01.500Z\nexpires 1970-01-02T00:00:00.000Z\n";

    #[test]
    fn a_statement_keeps_its_text_and_has_no_other() {
        let statement: Statement = TEXT.parse().unwrap();
        assert_eq!(
            (statement.number, statement.at, statement.expires),
            (7, Timestamp(1500), Some(Timestamp(86_400_000)))
        );
        assert_eq!(statement.image().to_string(), "01020304-0506-8708-890a-0b0c0d0e0f10");
        let changes = [
            ("move 7", "move 07"),
            ("\n", "\r\n"),
            ("0a0b", "0A0B"),
            (".000Z\n", ".000Z\nsite paris\n"),
            ("expires 1", "expires x"),
            ("web ci", "web\x1bci"),
        ];
        for (from, to) in changes {
            assert_eq!(TEXT.replace(from, to).parse::<Statement>().unwrap_err().kind, Kind::Usage, "{to:?}");
        }
        assert!(
            TEXT.replace("release 1", "release 2")
                .parse::<Statement>()
                .unwrap_err()
                .message
                .contains("upgrade")
        );
    }

    #[test]
    fn a_release_follows_another_only_if_it_was_signed_later_and_has_no_lower_number() {
        let taken: Statement = TEXT.parse().unwrap();
        let follows =
            |(number, at)| Statement { number, at: Timestamp(at), ..taken.clone() }.may_follow(&taken);
        assert_eq!([(7, 1500), (8, 1501), (7, 1501)].map(follows), [true; 3]);
        assert_eq!([(6, 1499), (6, 9000), (1000, 1499), (8, 1500)].map(follows), [false; 4]);
    }
}
