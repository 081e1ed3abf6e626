//! What a daemon says of its site's tags.

use std::collections::{BTreeMap, BTreeSet};

use crate::{ids::ImageId, names::TagName};

/// A report has at most so many of each kind of item.
pub const MOST_REPORTED: usize = 1024;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Report {
    /// With any, the site takes no other tags.
    pub follows: BTreeSet<TagName>,
    /// What each tag's path really leads to.
    pub links: BTreeMap<TagName, ImageId>,
    pub hooks: Vec<UnfinishedHook>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct UnfinishedHook {
    /// The tag whose move it is for. With none, it is for the image's arrival.
    pub tag: Option<TagName>,
    pub image: ImageId,
    /// None while it runs for the first time.
    pub failure: Option<String>,
}

impl Report {
    pub fn ignores(&self, tag: &TagName) -> bool {
        !self.follows.is_empty() && !self.follows.contains(tag)
    }

    pub fn hook(&self, tag: Option<&TagName>, image: ImageId) -> Option<&UnfinishedHook> {
        self.hooks.iter().find(|hook| hook.tag.as_ref() == tag && hook.image == image)
    }
}
