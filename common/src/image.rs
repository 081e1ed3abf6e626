//! What is known about an image: what people call it, and its status at each site.

use std::{collections::BTreeMap, fmt, str::FromStr};

use blockferry_proto as proto;
use serde::{Deserialize, Serialize};

use crate::{
    failure::{Failure, Kind, Malformed, Result, ensure, required},
    ids::{ImageId, parse_all, texts},
    names::{ImageName, LabelKey, LabelValue, SiteName, TagName},
    time::Timestamp,
};

const MAX_NAMES: usize = 32;
const MAX_LABELS: usize = 64;
const LONGEST_PATH: usize = 4096;

/// Ordered by how near the image is to being usable.
#[derive(
    Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, clap::ValueEnum,
)]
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

impl fmt::Display for Status {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(formatter)
    }
}

impl FromStr for Status {
    type Err = Failure;
    fn from_str(text: &str) -> Result<Self> {
        clap::ValueEnum::from_str(text, false)
            .map_err(|_| Kind::Usage.because(format!("{text:?} is no status")))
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

/// Checks a path that another machine tells of.
pub(crate) fn shown_path(path: Option<String>) -> Result<Option<String>, Malformed> {
    ensure(path.as_ref().is_none_or(|path| path.len() <= LONGEST_PATH), "a path is too long").map(|()| path)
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

impl From<Presence> for proto::Presence {
    fn from(presence: Presence) -> Self {
        Self { status: presence.status.to_string(), path: presence.path, staged: presence.staged }
    }
}

impl TryFrom<proto::Presence> for Presence {
    type Error = Failure;
    fn try_from(presence: proto::Presence) -> Result<Self> {
        Ok(Self {
            status: presence.status.parse()?,
            path: shown_path(presence.path)?,
            staged: presence.staged,
        })
    }
}

impl From<Description> for proto::Description {
    fn from(description: Description) -> Self {
        let labels = description.labels.iter().map(|(key, value)| (key.to_string(), value.to_string()));
        Self { labels: labels.collect(), names: texts(description.names) }
    }
}

impl TryFrom<proto::Description> for Description {
    type Error = Failure;
    fn try_from(message: proto::Description) -> Result<Self> {
        let labels = message.labels.iter().map(|(key, value)| Ok((key.parse()?, value.parse()?)));
        let mut description = Self::default();
        description
            .merge(Self { names: parse_all(&message.names)?, labels: labels.collect::<Result<_>>()? })?;
        Ok(description)
    }
}

impl From<Image> for proto::Image {
    fn from(image: Image) -> Self {
        Self {
            id: image.id.to_string(),
            size: image.size,
            data: image.data,
            description: Some(image.description.into()),
            tags: texts(image.tags),
            added: image.added.0,
            sites: image
                .sites
                .into_iter()
                .map(|(site, presence)| (site.to_string(), presence.into()))
                .collect(),
        }
    }
}

impl TryFrom<proto::Image> for Image {
    type Error = Failure;
    fn try_from(image: proto::Image) -> Result<Self> {
        let sites = image.sites.into_iter().map(|(site, presence)| Ok((site.parse()?, presence.try_into()?)));
        Ok(Self {
            id: image.id.parse()?,
            size: image.size,
            data: image.data,
            description: required(image.description)?.try_into()?,
            tags: parse_all(&image.tags)?,
            added: Timestamp(image.added),
            sites: sites.collect::<Result<_>>()?,
        })
    }
}
