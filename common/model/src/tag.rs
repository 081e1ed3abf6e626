//! Tags and their history.

use std::fmt;

use crate::{
    ids::ImageId,
    names::{Patterns, SiteName, TagName},
    release::Release,
    time::Timestamp,
};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TagMove {
    pub tag: TagName,
    pub from: Option<ImageId>,
    pub to: ImageId,
    pub by: String,
    pub at: Timestamp,
    pub rollback: bool,
    pub release: Option<Release>,
    /// The sites that it reached: those that its credentials may push to.
    pub sites: Patterns,
    pub origin: Option<Origin>,
}

/// The job of a pipeline, as its ID token describes it.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize)]
pub struct Origin {
    pub repository: String,
    pub commit: String,
    pub run: String,
}

impl fmt::Display for Origin {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(&self.repository)?;
        let parts = [(" at ", self.commit.get(..12).unwrap_or(&self.commit)), (", run ", &self.run)];
        parts
            .iter()
            .filter(|(_, part)| !part.is_empty())
            .try_for_each(|(word, part)| write!(formatter, "{word}{part}"))
    }
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Tag {
    pub name: TagName,
    pub image: ImageId,
    /// Where a rollback would take it.
    pub rollback: Option<ImageId>,
    /// Oldest first.
    pub history: Vec<TagMove>,
}

/// What a tag names for one library.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pointer {
    pub image: ImageId,
    pub set_at: Timestamp,
    pub release: Option<Release>,
    /// It is one of several disks of a release: those that were set at the same time.
    pub is_joint: bool,
}

/// The image that a rollback of a tag at one site would name.
pub fn rollback_at(history: &[TagMove], site: &SiteName) -> Option<ImageId> {
    let mut line = Vec::new();
    for moved in history.iter().filter(|moved| moved.sites.allow(site.as_str())) {
        match line.iter().rposition(|&image| image == moved.to) {
            Some(place) if moved.rollback || place + 1 == line.len() => line.truncate(place + 1),
            _ => line.push(moved.to),
        }
    }
    line.into_iter().rev().nth(1)
}
