//! Images, their tags, and the libraries that hold them.

use blockferry_model::{
    failure::{Failure, Malformed, Result, ensure, required},
    holding::{Holding, LibraryName},
    ids::{ImageId, parse_all, texts},
    image::{Description, Image, Presence},
    names::printable,
    tag::{Tag, TagMove},
    time::Timestamp,
};

use crate as proto;

const LONGEST_PATH: usize = 4096;

/// Checks a path that another machine tells of.
fn shown_path(path: Option<String>) -> Result<Option<String>, Malformed> {
    ensure(path.as_ref().is_none_or(|path| path.len() <= LONGEST_PATH), "a path is too long").map(|()| path)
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

impl From<TagMove> for proto::TagMove {
    fn from(moved: TagMove) -> Self {
        Self {
            tag: moved.tag.to_string(),
            from: moved.from.map(|image| image.to_string()),
            to: moved.to.to_string(),
            by: moved.by,
            at: moved.at.0,
            rollback: moved.rollback,
            release: moved.release.map(Into::into),
            sites: moved.sites.texts().into(),
            origin: moved.origin.map(Into::into),
            ..Self::default()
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
            release: moved.release.map(TryInto::try_into).transpose()?,
            sites: moved.sites.try_into()?,
            origin: moved.origin.map(Into::into),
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

impl From<&LibraryName> for proto::Library {
    fn from(library: &LibraryName) -> Self {
        Self { id: library.id.to_string(), site: library.site.to_string() }
    }
}

impl TryFrom<proto::Library> for LibraryName {
    type Error = Failure;
    fn try_from(library: proto::Library) -> Result<Self> {
        Ok(Self { id: library.id.parse()?, site: library.site.parse()? })
    }
}

impl From<(ImageId, &Holding)> for proto::Holding {
    fn from((image, holding): (ImageId, &Holding)) -> Self {
        Self { image: image.to_string(), state: holding.state().into(), path: holding.presence().path }
    }
}

impl TryFrom<proto::Holding> for (ImageId, Holding) {
    type Error = Malformed;
    fn try_from(message: proto::Holding) -> Result<Self, Malformed> {
        let holding = match message.state.as_str() {
            "available" => Holding::Available { path: required(shown_path(message.path)?)? },
            "staged" => Holding::Staged,
            "suspect" => Holding::Suspect,
            _ => return Err(Malformed("a holding has an unknown state")),
        };
        Ok((message.image.parse()?, holding))
    }
}
