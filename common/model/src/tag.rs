//! Tags and their history.

use crate::{ids::ImageId, names::TagName, time::Timestamp};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct TagMove {
    pub tag: TagName,
    pub from: Option<ImageId>,
    pub to: ImageId,
    pub by: String,
    pub at: Timestamp,
    pub rollback: bool,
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
