//! Reads a file of allowed signers, as the manual of `ssh-keygen` describes it.

use std::{str::FromStr, time::Duration};

use blockferry_model::{
    failure::{Failure, Kind, Result},
    names::printable,
    time::Timestamp,
};
use jiff::{civil::DateTime, tz::TimeZone};
use ssh_key::{Algorithm, PublicKey, public::KeyData};
use wildmatch::WildMatch;

const FORM: &str = "write it like `web-ci namespaces=\"blockferry:web:*\" ssh-ed25519 AAAA…`";

/// The lines that name keys.
#[derive(Debug)]
pub struct Signers(pub(crate) Vec<Signer>);

#[derive(Debug)]
pub(crate) struct Signer {
    pub(crate) principals: String,
    pub(crate) key: KeyData,
    namespaces: Option<String>,
    valid_after: Option<Timestamp>,
    valid_before: Option<Timestamp>,
}

impl Signers {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }
}

impl FromStr for Signers {
    type Err = Failure;
    fn from_str(text: &str) -> Result<Self> {
        let text = text.replace("\r\n", "\n");
        let lines = (1..).zip(text.split(['\n', '\r']).map(str::trim));
        let meant = lines.filter(|(_, line)| !line.is_empty() && !line.starts_with('#'));
        let read = |(number, line)| {
            Signer::read(line).map_err(|why| Kind::Usage.because(format!("line {number} {why}"))).transpose()
        };
        meant.filter_map(read).collect::<Result<_>>().map(Self)
    }
}

impl Signer {
    /// None for an authority of SSH certificates, whose own key signs no release.
    fn read(line: &str) -> Result<Option<Self>, String> {
        let (principals, rest) = field(line, char::is_whitespace);
        if principals.starts_with("-----") {
            return Err("begins a private key; this file takes public keys".into());
        }
        if PublicKey::from_openssh(&key_text(line)).is_ok() {
            return Err(format!("has no name before its key; {FORM}"));
        }
        let is_key = |text| {
            Algorithm::new(field(text, char::is_whitespace).0)
                .is_ok_and(|kind| !matches!(kind, Algorithm::Other(_)))
        };
        let (mut options, key) = if is_key(rest) { ("", rest) } else { field(rest, char::is_whitespace) };
        let key = PublicKey::from_openssh(&key_text(key))
            .map_err(|_| format!("has no key that can be read; {FORM}"))?;
        let principals = printable(principals.trim_matches('"'));
        let mut signer =
            Self { principals, key: key.into(), namespaces: None, valid_after: None, valid_before: None };
        while !options.is_empty() {
            let option;
            (option, options) = field(options, |each| each == ',');
            let (name, value) = option.split_once('=').unwrap_or((option, ""));
            let quoted = || {
                let inner = value.strip_prefix('"').and_then(|value| value.strip_suffix('"'));
                inner.ok_or_else(|| format!("has no quotes around the value of {name}"))
            };
            let repeated = match &*name.to_ascii_lowercase() {
                "cert-authority" => return Ok(None),
                "namespaces" => signer.namespaces.replace(quoted()?.into()).is_some(),
                "valid-after" => signer.valid_after.replace(time(quoted()?)?).is_some(),
                "valid-before" => signer.valid_before.replace(time(quoted()?)?).is_some(),
                _ => return Err(format!("has the unknown option {}; {FORM}", printable(name))),
            };
            if repeated {
                return Err(format!("has {name} twice"));
            }
        }
        Ok(Some(signer))
    }

    /// Why this line does not let its key sign in the namespace now, if it does not.
    pub(crate) fn objection(&self, namespace: &str, now: Timestamp) -> Option<String> {
        let who = &self.principals;
        match self {
            Self { namespaces: Some(list), .. } if !is_listed(list, namespace) => {
                Some(format!("the key of {who} is trusted only for {}, not for {namespace}", printable(list)))
            }
            &Self { valid_after: Some(start), .. } if now < start => {
                Some(format!("the key of {who} is trusted only from {start}"))
            }
            &Self { valid_before: Some(end), .. } if now > end => {
                Some(format!("the key of {who} was trusted only until {end}"))
            }
            _ => None,
        }
    }
}

/// A key's type and its base64, without its comment.
fn key_text(text: &str) -> String {
    Vec::from_iter(text.split_whitespace().take(2)).join(" ")
}

/// Splits at the first such character that is not within double quotes.
fn field(text: &str, ends: impl Fn(char) -> bool) -> (&str, &str) {
    let mut quoted = false;
    let is_end = |each| {
        quoted ^= each == '"';
        !quoted && ends(each)
    };
    text.split_once(is_end).map_or((text, ""), |(first, rest)| (first, rest.trim_start()))
}

/// A name must fit some pattern, and none that begins with `!`.
fn is_listed(list: &str, name: &str) -> bool {
    let fits = |pattern: &str| WildMatch::new(pattern).matches(name);
    list.split(',').any(fits) && !list.split(',').filter_map(|pattern| pattern.strip_prefix('!')).any(fits)
}

/// `YYYYMMDD[HHMM[SS]]`, in local time unless `Z` follows.
fn time(text: &str) -> Result<Timestamp, String> {
    let (digits, zone) = match text.strip_suffix(['Z', 'z']) {
        Some(digits) => (digits, TimeZone::UTC),
        None => (text, TimeZone::system()),
    };
    let read = || {
        let whole = [8, 12, 14].contains(&digits.len()).then(|| format!("{digits:0<14}"))?;
        let moment = DateTime::strptime("%Y%m%d%H%M%S", whole).ok()?.to_zoned_datetime(zone).ok()?;
        Some(Timestamp::default() + Duration::from_secs(moment.timestamp().as_second().try_into().ok()?))
    };
    read().ok_or_else(|| {
        format!("has the time {}, which is not like 20270131Z or 202701311800Z", printable(text))
    })
}

#[cfg(test)]
mod tests {
    use blockferry_damage as damage;
    use ssh_key::private::Ed25519Keypair;

    use super::*;

    fn key() -> String {
        PublicKey::from(Ed25519Keypair::from_seed(&[1; 32]).public).to_openssh().unwrap()
    }

    #[test]
    fn options_hold_a_key_to_its_namespaces_and_its_dates() {
        let options = r#"Namespaces="git,blockferry:web:*,!*:stable",valid-after="19700102Z",valid-before="197001030001Z""#;
        let text =
            format!("\r\n# keys\r \"a b,c\"\t{options} {} a comment\r\n*@x cert-authority {}", key(), key());
        let [signer] = &text.parse::<Signers>().unwrap().0[..] else {
            panic!("an authority was taken for a signer")
        };
        let allows = |(tag, seconds): (&str, u64)| {
            signer.objection(&format!("blockferry:{tag}"), Timestamp(seconds * 1000)).is_none()
        };
        assert_eq!([("web:a", 86_400), ("web:a", 172_860)].map(allows), [true; 2]);
        assert_eq!(
            [("web:a", 86_399), ("web:a", 172_861), ("db:a", 90_000), ("web:stable", 90_000)].map(allows),
            [false; 4]
        );
        for text in damage::texts(&text, 1000) {
            assert!(text.parse::<Signers>().err().is_none_or(|failure| failure.message.starts_with("line ")));
        }
    }

    #[test]
    fn a_line_that_might_have_meant_a_limit_is_never_passed_over() {
        for (line, words) in [
            ("KEY me@host", "no name"),
            ("me ssh-ed25519 AAAA", "no key"),
            ("me tags=\"web\" KEY", "unknown option tags"),
            ("me namespaces=web KEY", "no quotes"),
            ("me namespaces=\"a\",namespaces=\"*\" KEY", "twice"),
            ("me valid-before=\"2027-01-31\" KEY", "not like"),
            ("-----BEGIN OPENSSH PRIVATE KEY-----", "private key"),
        ] {
            let refusal =
                format!("\n{}", line.replace("KEY ", &(key() + " ")).replace(" KEY", &format!(" {}", key())))
                    .parse::<Signers>()
                    .unwrap_err()
                    .message;
            assert!(refusal.starts_with("line 2") && refusal.contains(words), "{refusal}");
        }
    }
}
