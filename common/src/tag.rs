//! Tags and their history.

use blockferry_proto as proto;
use serde::{Deserialize, Serialize};

use crate::{
    failure::{Failure, Result},
    ids::ImageId,
    names::{TagName, printable},
    time::Timestamp,
};

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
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

impl From<TagMove> for proto::TagMove {
    fn from(moved: TagMove) -> Self {
        Self {
            tag: moved.tag.to_string(),
            from: moved.from.map(|image| image.to_string()),
            to: moved.to.to_string(),
            by: moved.by,
            at: moved.at.0,
            rollback: moved.rollback,
            behind: Vec::new(),
        }
    }
}

impl TryFrom<proto::TagMove> for TagMove {
    type Error = Failure;
    fn try_from(moved: proto::TagMove) -> Result<Self> {
        Ok(Self {
            tag: moved.tag.parse()?,
            from: moved.from.map(|image| image.parse()).transpose()?,
            to: moved.to.parse()?,
            by: printable(&moved.by),
            at: Timestamp(moved.at),
            rollback: moved.rollback,
        })
    }
}

impl From<Tag> for proto::Tag {
    fn from(tag: Tag) -> Self {
        Self {
            name: tag.name.to_string(),
            image: tag.image.to_string(),
            rollback: tag.rollback.map(|image| image.to_string()),
            history: tag.history.into_iter().map(Into::into).collect(),
        }
    }
}

impl TryFrom<proto::Tag> for Tag {
    type Error = Failure;
    fn try_from(tag: proto::Tag) -> Result<Self> {
        Ok(Self {
            name: tag.name.parse()?,
            image: tag.image.parse()?,
            rollback: tag.rollback.map(|image| image.parse()).transpose()?,
            history: tag.history.into_iter().map(TryInto::try_into).collect::<Result<_>>()?,
        })
    }
}
