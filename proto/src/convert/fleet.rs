//! What daemons report, and the chores that they do.

use blockferry_model::{
    chore::{Chore, Fate, Item, Outcome},
    failure::{Failure, Kind, Result, required},
    ids::{ImageId, parse_all, texts},
    names::{ImageName, brief},
    report::{MOST_REPORTED, Report, UnfinishedHook},
};

use crate::{self as proto, chore, chore_outcome, chore_outcome::item};

impl proto::NamedImage {
    pub fn of(image: ImageId, name: Option<&ImageName>) -> Self {
        Self { id: image.to_string(), name: name.map(ToString::to_string) }
    }

    /// Its short uuid and its name, fit for a terminal.
    pub fn shown(&self) -> String {
        let short = String::from_iter(self.id.chars().take(ImageId::SHORT));
        brief(&self.name.as_ref().map_or(short.clone(), |name| format!("{short} ({name})")))
    }
}

impl From<UnfinishedHook> for proto::UnfinishedHook {
    fn from(UnfinishedHook { tag, image, failure }: UnfinishedHook) -> Self {
        Self { tag: tag.map(|tag| tag.to_string()), image: image.to_string(), failure }
    }
}

impl TryFrom<proto::UnfinishedHook> for UnfinishedHook {
    type Error = Failure;
    fn try_from(proto::UnfinishedHook { tag, image, failure }: proto::UnfinishedHook) -> Result<Self> {
        Ok(Self {
            tag: tag.map(|tag| tag.parse()).transpose()?,
            image: image.parse()?,
            failure: failure.as_deref().map(brief),
        })
    }
}

impl From<Report> for proto::SiteReport {
    fn from(Report { follows, links, hooks }: Report) -> Self {
        let links = links.iter().take(MOST_REPORTED).map(|(tag, image)| (tag.to_string(), image.to_string()));
        Self {
            follows: texts(follows),
            links: links.collect(),
            hooks: hooks.into_iter().take(MOST_REPORTED).map(Into::into).collect(),
        }
    }
}

impl TryFrom<proto::SiteReport> for Report {
    type Error = Failure;
    fn try_from(mut report: proto::SiteReport) -> Result<Self> {
        report.follows.truncate(MOST_REPORTED);
        let links =
            report.links.iter().take(MOST_REPORTED).map(|(tag, image)| Ok((tag.parse()?, image.parse()?)));
        Ok(Self {
            follows: parse_all(&report.follows)?,
            links: links.collect::<Result<_>>()?,
            hooks: report
                .hooks
                .into_iter()
                .take(MOST_REPORTED)
                .map(TryInto::try_into)
                .collect::<Result<_>>()?,
        })
    }
}

impl From<Chore> for proto::Chore {
    fn from(chore: Chore) -> Self {
        let chore = match chore {
            Chore::Remove(images) => chore::Chore::Remove(chore::Images { images: texts(images) }),
            Chore::Prune { keep, dry_run } => {
                chore::Chore::Prune(chore::Prune { keep: keep as u64, dry_run })
            }
            Chore::Pin { image, pinned: true } => chore::Chore::Pin(image.to_string()),
            Chore::Pin { image, pinned: false } => chore::Chore::Unpin(image.to_string()),
            Chore::Verify(image) => {
                chore::Chore::Verify(image.map(|image| image.to_string()).unwrap_or_default())
            }
        };
        Self { chore: Some(chore) }
    }
}

impl TryFrom<proto::Chore> for Chore {
    type Error = Failure;
    fn try_from(message: proto::Chore) -> Result<Self> {
        Ok(
            match message.chore.ok_or_else(|| Kind::Usage.because("this release does not know that chore"))? {
                chore::Chore::Remove(listed) => Self::Remove(parse_all(&listed.images)?),
                chore::Chore::Prune(chore::Prune { keep, dry_run }) => {
                    Self::Prune { keep: keep.try_into().unwrap_or(usize::MAX), dry_run }
                }
                chore::Chore::Pin(image) => Self::Pin { image: image.parse()?, pinned: true },
                chore::Chore::Unpin(image) => Self::Pin { image: image.parse()?, pinned: false },
                chore::Chore::Verify(image) => {
                    Self::Verify((!image.is_empty()).then(|| image.parse()).transpose()?)
                }
            },
        )
    }
}

impl From<Outcome> for proto::ChoreOutcome {
    fn from(Outcome { items, warnings, failure }: Outcome) -> Self {
        let item = |Item { image, name, path, fate }| {
            let fate = match fate {
                Fate::Done => None,
                Fate::Left(why) => Some(item::Fate::Left(why)),
                Fate::Differs(how) => Some(item::Fate::Differs(how)),
            };
            chore_outcome::Item { image: Some(proto::NamedImage::of(image, name.as_ref())), path, fate }
        };
        Self { items: items.into_iter().map(item).collect(), warnings, failure: failure.map(Into::into) }
    }
}

impl TryFrom<proto::ChoreOutcome> for Outcome {
    type Error = Failure;
    fn try_from(proto::ChoreOutcome { items, warnings, failure }: proto::ChoreOutcome) -> Result<Self> {
        let item = |chore_outcome::Item { image, path, fate }| {
            let proto::NamedImage { id: image, name } = required(image)?;
            let fate = match fate {
                None => Fate::Done,
                Some(item::Fate::Left(why)) => Fate::Left(brief(&why)),
                Some(item::Fate::Differs(how)) => Fate::Differs(brief(&how)),
            };
            Ok(Item { image: image.parse()?, name: name.map(|name| name.parse()).transpose()?, path, fate })
        };
        Ok(Self {
            items: items.into_iter().map(item).collect::<Result<_>>()?,
            warnings: warnings.iter().map(|warning| brief(warning)).collect(),
            failure: failure.map(Into::into),
        })
    }
}
