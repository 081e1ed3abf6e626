//! What is known about an image: what people call it, and its status at each site.

use std::{collections::BTreeMap, fmt, str::FromStr};

use serde::{Deserialize, Serialize};

use crate::{
    failure::{Failure, Kind, Result},
    ids::ImageId,
    names::{ImageName, LabelKey, LabelValue, SiteName, TagName},
    time::Timestamp,
};

const MAX_NAMES: usize = 32;
const MAX_LABELS: usize = 64;

/// Ordered by how near the image is to being usable.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Status {
    #[default]
    Absent,
    InProgress,
    Complete,
    Verified,
    Reconstitutable,
    Available,
}

impl Status {
    pub const ALL: [Self; 6] = [
        Self::Absent,
        Self::InProgress,
        Self::Complete,
        Self::Verified,
        Self::Reconstitutable,
        Self::Available,
    ];

    pub fn name(self) -> &'static str {
        ["absent", "in-progress", "complete", "verified", "reconstitutable", "available"][self as usize]
    }
}

impl fmt::Display for Status {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.name())
    }
}

impl FromStr for Status {
    type Err = Failure;
    fn from_str(text: &str) -> Result<Self> {
        Self::ALL
            .into_iter()
            .find(|status| status.name() == text)
            .ok_or_else(|| Kind::Usage.because(format!("{text:?} is no status")))
    }
}

/// An image at one site.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Presence {
    pub status: Status,
    /// Reconstitutable because it was staged, not by chance.
    pub staged: bool,
    /// Its file at that site, if it is available. Only ever shown, never opened.
    pub path: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Description {
    /// The latest comes last.
    pub names: Vec<ImageName>,
    pub labels: BTreeMap<LabelKey, LabelValue>,
}

impl Description {
    /// Adds what `newer` says. Past their limit, the oldest names are forgotten.
    pub fn merge(&mut self, newer: Self) -> Result<()> {
        self.names.retain(|name| !newer.names.contains(name));
        self.names.extend(newer.names);
        self.names.drain(..self.names.len().saturating_sub(MAX_NAMES));
        self.labels.extend(newer.labels);
        if self.labels.len() > MAX_LABELS {
            return Err(Kind::Usage.because(format!("an image can have at most {MAX_LABELS} labels")));
        }
        Ok(())
    }

    pub fn name(&self) -> Option<&ImageName> {
        self.names.last()
    }

    /// Whether `text` is one of its names, with or without the extension.
    pub fn answers_to(&self, text: &str) -> bool {
        self.names.iter().map(ImageName::as_str).any(|name| {
            name == text
                || name.rsplit_once('.').is_some_and(|(stem, extension)| {
                    stem == text && extension.starts_with(|first: char| first.is_ascii_alphabetic())
                })
        })
    }
}

/// All that the tracker tells of an image.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Image {
    pub id: ImageId,
    pub size: u64,
    pub data: u64,
    pub description: Description,
    pub tags: Vec<TagName>,
    pub added: Timestamp,
    /// A site where it is absent is left out, unless it runs a daemon.
    pub sites: BTreeMap<SiteName, Presence>,
}
