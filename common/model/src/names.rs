//! Names that users choose. Each type admits only text that is safe wherever it is used.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};
use wildmatch::WildMatch;

use crate::failure::{Failure, Kind};

macro_rules! name_type {
    ($(#[$doc:meta])* $name:ident, $what:literal, $valid:expr, $rule:literal) => {
        $(#[$doc])*
        #[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
        #[serde(try_from = "String")]
        pub struct $name(String);

        impl $name {
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl TryFrom<String> for $name {
            type Error = Failure;
            fn try_from(text: String) -> Result<Self, Failure> {
                let valid: fn(&str) -> bool = $valid;
                if valid(&text) {
                    return Ok(Self(text));
                }
                let shown: String = text.chars().take(80).collect();
                Err(Kind::Usage.because(format!("{shown:?} cannot be {}: use {}", $what, $rule)))
            }
        }

        impl FromStr for $name {
            type Err = Failure;
            fn from_str(text: &str) -> Result<Self, Failure> {
                text.to_owned().try_into()
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(formatter)
            }
        }
    };
}

name_type! {
    /// A site, or whoever holds a certificate. It is safe as a file name.
    SiteName, "the name of a site or of credentials", |text| is_word(text, 64, "._-"),
    "up to 64 letters, digits, '.', '_' and '-', beginning with a letter or digit"
}
name_type! {
    /// A movable name for an image. It is safe as a file name.
    TagName, "a tag", |text| is_word(text, 128, "._-:@+"),
    "up to 128 letters, digits and any of . _ - : @ +, beginning with a letter or digit"
}
name_type! {
    /// What an image was called when it was added. It is never part of a path.
    ImageName, "an image's name", |text| !text.is_empty() && is_line(text, 255),
    "1 to 255 bytes of text without control characters"
}
name_type! {
    LabelKey, "a label's key", |text| is_word(text, 64, "._-/"),
    "up to 64 letters, digits and any of . _ - /, beginning with a letter or digit"
}
name_type! {
    LabelValue, "a label's value", |text| is_line(text, 1024),
    "up to 1024 bytes of text without control characters"
}

/// Names of tags or of sites, in which `*` stands for any characters. With none, every name fits.
#[derive(Clone, Debug, Default, PartialEq, Eq, Deserialize)]
#[serde(try_from = "Vec<String>")]
pub struct Patterns(Vec<String>);

impl Patterns {
    /// Checks one of them.
    pub fn one(text: &str) -> Result<String, Failure> {
        text.replace('*', "x").parse::<TagName>().map(|_| text.into()).map_err(|_| {
            Kind::Usage.because(format!("{text:?} is not a pattern: write a name, with * for any characters"))
        })
    }

    pub fn allow(&self, name: &str) -> bool {
        let fits = |pattern: &String| {
            pattern == name || pattern.contains('*') && WildMatch::new(pattern).matches(name)
        };
        self.0.is_empty() || self.0.iter().any(fits)
    }

    /// Exactly these sites, of which there must be some.
    pub fn naming<'a>(sites: impl IntoIterator<Item = &'a SiteName>) -> Self {
        Self(sites.into_iter().map(ToString::to_string).collect())
    }

    /// Leaves out the very patterns that `other` has. None if that was all of them.
    pub fn without(mut self, other: &Self) -> Option<Self> {
        let (was_limit, other) = (self.is_limit(), std::collections::HashSet::<_>::from_iter(&other.0));
        self.0.retain(|pattern| !other.contains(pattern));
        (self.is_limit() == was_limit).then_some(self)
    }

    pub fn is_limit(&self) -> bool {
        !self.0.is_empty()
    }

    pub fn texts(&self) -> &[String] {
        &self.0
    }
}

impl TryFrom<Vec<String>> for Patterns {
    type Error = Failure;
    fn try_from(texts: Vec<String>) -> Result<Self, Failure> {
        texts.iter().map(|text| Self::one(text)).collect::<Result<_, _>>().map(Self)
    }
}

impl fmt::Display for Patterns {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.join(", ").fmt(formatter)
    }
}

fn is_word(text: &str, longest: usize, punctuation: &str) -> bool {
    text.len() <= longest
        && text.starts_with(|first: char| first.is_ascii_alphanumeric())
        && text.chars().all(|each| each.is_ascii_alphanumeric() || punctuation.contains(each))
}

fn is_line(text: &str, longest: usize) -> bool {
    text.len() <= longest && !text.chars().any(drives_terminal)
}

/// Control codes, and the marks that reorder the text around them.
pub fn drives_terminal(character: char) -> bool {
    character.is_control() || matches!(character, '\u{202a}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// Escapes whatever a terminal would act on.
pub fn printable(text: &str) -> String {
    let mut safe = String::with_capacity(text.len());
    for character in text.chars() {
        if drives_terminal(character) {
            safe.extend(character.escape_default());
        } else {
            safe.push(character);
        }
    }
    safe
}

/// The same, cut to a length that any log, catalog row or gRPC trailer can take.
pub fn brief(text: &str) -> String {
    const LONGEST: usize = 2500;
    let safe = printable(&text[..text.floor_char_boundary(2 * LONGEST)]);
    if safe.len() <= LONGEST {
        return safe;
    }
    format!("{}...", &safe[..safe.floor_char_boundary(LONGEST)])
}

/// Parses `KEY=VALUE`.
pub fn parse_label(text: &str) -> Result<(LabelKey, LabelValue), Failure> {
    let (key, value) =
        text.split_once('=').ok_or_else(|| Kind::Usage.because("write a label as KEY=VALUE"))?;
    Ok((key.parse()?, value.parse()?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_used_in_paths_cannot_leave_their_directory() {
        for text in ["", ".", "..", "../x", "a/b", "/etc", "-rf", "a\0", "a\n", "a b", &"x".repeat(129)] {
            assert!(text.parse::<TagName>().is_err(), "{text:?}");
            assert!(text.parse::<SiteName>().is_err(), "{text:?}");
        }
        assert!("web:1.2+b3".parse::<TagName>().is_ok());
    }

    #[test]
    fn free_text_is_any_script_but_no_control_codes() {
        assert!("disque d'été 磁盘.img".parse::<ImageName>().is_ok());
        for text in ["\x1b[31m", "a\u{9b}b", "a\u{202e}b", "a\rb"] {
            assert!(text.parse::<ImageName>().is_err(), "{text:?}");
            assert!(text.parse::<LabelValue>().is_err(), "{text:?}");
        }
    }
}
