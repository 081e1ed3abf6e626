//! What an end of a connection says of itself, so that releases which differ can meet safely.
//!
//! A request lists the features that it requires, and an end that lacks one refuses it. The first release says nothing,
//! and drops such a list unread, so it must never be handed one.

use std::fmt;

use crate::{
    failure::{Kind, Result},
    names::printable,
};

/// Every feature that this release has. A name that has been released never changes its meaning.
///
/// The catalog stores what an order requires, so a feature that an order can require comes with a new format of it.
const FEATURES: [&str; 7] = [
    // A plan can give its spans' names in place of their seals.
    "span-names",
    // Transfers to one site can ask the tracker what they have in common.
    "overlap",
    // A source can answer with parcels, which match approximately and unpack streams.
    PARCELS,
    // A tracker keeps signed releases, and a site can check them.
    RELEASES,
    // A site can join the two ends of a link, and a destination can ask for that.
    RELAY,
    // A tracker holds roll-outs and tags for single sites. A daemon reports its links, and does chores.
    FLEET,
    // A source keeps its work between short requests, and a tracker keeps boot orders.
    ON_DEMAND,
];
pub const PARCELS: &str = "parcels";
pub const ON_DEMAND: &str = "on-demand";
pub const FLEET: &str = "fleet";
pub const RELEASES: &str = "releases";
pub const RELAY: &str = "relay";
const FIRST_RELEASE: &str = "0.1.0";
const LONGEST_WORD: usize = 64;

/// Some of the features that this release knows.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Features(u64);

impl Features {
    pub const NONE: Self = Self(0);

    fn named(name: &str) -> Option<Self> {
        FEATURES.iter().position(|known| *known == name).map(|place| Self(1 << place))
    }

    /// Those among `names` that this release knows.
    pub fn among(names: impl IntoIterator<Item: AsRef<str>>) -> Self {
        Self(names.into_iter().filter_map(|name| Self::named(name.as_ref())).fold(0, |all, one| all | one.0))
    }

    pub fn has(self, name: &str) -> bool {
        Self::named(name).is_some_and(|feature| self.0 & feature.0 != 0)
    }

    pub fn names(self) -> impl Iterator<Item = &'static str> {
        (0..).zip(FEATURES).filter(move |(place, _)| self.0 >> place & 1 == 1).map(|(_, name)| name)
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hello {
    /// Only ever shown. What an end can do is judged by its features.
    pub version: String,
    pub features: Features,
}

impl Hello {
    pub fn ours() -> Self {
        Self { version: env!("CARGO_PKG_VERSION").into(), features: Features::among(FEATURES) }
    }

    /// What an end that says nothing is taken to have said.
    pub fn first_release() -> Self {
        Self { version: FIRST_RELEASE.into(), features: Features::NONE }
    }

    /// Reads a version and then features, parted by spaces. Text that makes no sense counts as silence.
    pub fn heard(text: &str) -> Self {
        let mut words = text.split(' ');
        match words.next().filter(|word| is_version(word)) {
            Some(version) => Self { version: version.into(), features: Features::among(words) },
            None => Self::first_release(),
        }
    }

    /// The `required` features, if the end that said this has them all. The refusal calls that end `who`.
    pub fn meet(
        &self,
        required: impl IntoIterator<Item: AsRef<str>>,
        who: impl fmt::Display,
    ) -> Result<Features> {
        required.into_iter().try_fold(Features::NONE, |met, name| {
            let feature = Features::named(name.as_ref()).filter(|feature| self.features.0 & feature.0 != 0);
            feature.map(|feature| Features(met.0 | feature.0)).ok_or_else(|| {
                let name = printable(&name.as_ref().chars().take(LONGEST_WORD).collect::<String>());
                Kind::Other.because(format!(
                    "{who} runs Blockferry {}, which lacks the feature {name} that this requires; upgrade it",
                    self.version
                ))
            })
        })
    }
}

fn is_version(word: &str) -> bool {
    word.len() <= LONGEST_WORD
        && word.starts_with(|first: char| first.is_ascii_digit())
        && word.chars().all(|each| each.is_ascii_alphanumeric() || ".+-".contains(each))
}

/// As [`Hello::heard`] reads it.
impl fmt::Display for Hello {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.version)?;
        self.features.names().try_for_each(|name| write!(formatter, " {name}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_later_release_is_understood_as_far_as_this_one_knows_its_features() {
        assert_eq!(Hello::heard(&Hello::ours().to_string()), Hello::ours());
        assert_eq!(Hello::heard("7.1.0-rc.1 teleport overlap level=3").to_string(), "7.1.0-rc.1 overlap");
    }

    #[test]
    fn a_hello_that_makes_no_sense_promises_nothing() {
        for text in ["", " overlap", "overlap", "1\x1b[2J overlap", &"1".repeat(65)] {
            assert_eq!(Hello::heard(text), Hello::first_release(), "{text:?}");
        }
    }

    #[test]
    fn a_requirement_is_met_only_by_an_end_that_has_all_of_it() {
        let hello = Hello::heard("0.3.0 overlap");
        assert_eq!(hello.meet(["overlap"], "paris"), Ok(hello.features));
        assert_eq!(
            ["overlap", "parcels", "teleport"].map(|name| hello.features.has(name)),
            [true, false, false]
        );
        assert_eq!(Hello::first_release().meet([""; 0], "paris"), Ok(Features::NONE));
        for lacking in ["span-names", "teleport"] {
            let refusal = hello.meet(["overlap", lacking], "paris").unwrap_err().message;
            assert!(
                refusal.starts_with("paris runs Blockferry 0.3.0") && refusal.contains(lacking),
                "{refusal}"
            );
        }
    }
}
