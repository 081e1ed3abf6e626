//! Decides which images a library can do without.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use blockferry_host::task::Blocking;
use blockferry_library::Record;
use blockferry_model::{
    failure::Result,
    ids::ImageId,
    names::SiteName,
    tag::{Tag, rollback_at},
    time::Timestamp,
};

use super::Remover;

/// What pruning needs to know of a tag.
struct Line {
    /// Oldest first.
    history: Vec<ImageId>,
    /// What it names, and where a rollback would take it.
    needed: Vec<ImageId>,
}

impl From<&Tag> for Line {
    fn from(tag: &Tag) -> Self {
        Self {
            history: tag.history.iter().map(|moved| moved.to).collect(),
            needed: [tag.image].into_iter().chain(tag.rollback).collect(),
        }
    }
}

impl Remover<'_> {
    /// What this library can do without, as the tags are now.
    pub(crate) async fn expendable(&self, keep: usize) -> Result<BTreeSet<ImageId>> {
        let (records, unseen) = self
            .library
            .blocking(|library| {
                let records = library.records.inventory()?.records;
                let unseen = records.iter().filter(|(_, record)| library.files.is_out_of_sight(record));
                let unseen: BTreeSet<_> = unseen.map(|(&image, _)| image).collect();
                Ok((records, unseen))
            })
            .await?;
        let lines = match self.registrar {
            Some(registrar) => {
                let tags = registrar.tracker().tags(None).await?;
                let here =
                    Vec::from_iter(tags.iter().filter_map(|tag| as_seen_at(&registrar.name().site, tag)));
                tags.iter().chain(&here).map(Line::from).collect()
            }
            None => lines_from_depots(&records),
        };
        let mut images =
            expendable(&records.iter().map(|(&image, record)| (image, record.added)).collect(), &lines, keep);
        // A tag path that a lost catalog no longer knows of still has hosts booting from it.
        let linked = self.library.blocking(|library| library.tags.images()).await?;
        images.retain(|image| !unseen.contains(image) && !linked.values().any(|linked| linked == image));
        Ok(images)
    }
}

/// The tags as the site has taken them from depots.
fn lines_from_depots(records: &BTreeMap<ImageId, Arc<Record>>) -> Vec<Line> {
    let mut taken = BTreeMap::<_, BTreeSet<_>>::new();
    for (&image, record) in records {
        record
            .taken_as
            .iter()
            .for_each(|(tag, &time)| _ = taken.entry(tag).or_default().insert((time, image)));
    }
    let line = |taken: BTreeSet<(Timestamp, ImageId)>| {
        let history = Vec::from_iter(taken.into_iter().map(|(_, image)| image));
        Line { needed: history.iter().rev().take(2).copied().collect(), history }
    };
    taken.into_values().map(line).collect()
}

/// The tag without the moves that did not reach the site, if there were any. Those must not push its releases out.
fn as_seen_at(site: &SiteName, tag: &Tag) -> Option<Tag> {
    let history =
        Vec::from_iter(tag.history.iter().filter(|moved| moved.sites.allow(site.as_str())).cloned());
    let image = history.last().filter(|_| history.len() < tag.history.len())?.to;
    let rollback = rollback_at(&history, site);
    Some(Tag { name: tag.name.clone(), image, rollback, history })
}

/// Of the images `held`, and when each came, those to remove. Each tag keeps its last `keep` images, and always
/// its current one and the one that a rollback needs. Of those that no tag ever named, the newest `keep` stay.
fn expendable(held: &BTreeMap<ImageId, Timestamp>, tags: &[Line], keep: usize) -> BTreeSet<ImageId> {
    let (mut kept, mut tagged) = (BTreeSet::new(), BTreeSet::new());
    for tag in tags {
        let mut seen = BTreeSet::new();
        let newest_first = tag.history.iter().rev().copied().filter(|&image| seen.insert(image));
        kept.extend(newest_first.take(keep).chain(tag.needed.iter().copied()));
        tagged.extend(tag.history.iter().copied());
    }
    let mut untagged: Vec<_> = held.keys().filter(|image| !tagged.contains(image)).collect();
    untagged.sort_by_key(|&image| held[image]);
    kept.extend(untagged.into_iter().rev().take(keep));
    held.keys().filter(|image| !kept.contains(image)).copied().collect()
}

#[cfg(test)]
mod tests {
    use blockferry_model::tag::TagMove;

    use super::*;

    fn image(number: u128) -> ImageId {
        ImageId(uuid::Uuid::from_u128(number))
    }

    #[test]
    fn keeps_recent_releases_the_rollback_and_the_newest_untagged() {
        let name: blockferry_model::names::TagName = "web".parse().unwrap();
        let moved = |to| TagMove {
            tag: name.clone(),
            from: None,
            release: None,
            sites: Default::default(),
            origin: None,
            to: image(to),
            by: String::new(),
            at: Timestamp(0),
            rollback: false,
        };
        // Release 4 was rolled back, so the next rollback goes to 2.
        let tag = Tag {
            name: name.clone(),
            image: image(3),
            rollback: Some(image(2)),
            history: [1, 2, 3, 4, 3].map(moved).into(),
        };
        let held = (1..=7).map(|number| (image(number), Timestamp(100 - number as u64))).collect();
        let removed = |keep| Vec::from_iter(expendable(&held, &[Line::from(&tag)], keep));
        assert_eq!(removed(0), [1, 4, 5, 6, 7].map(image));
        assert_eq!(removed(1), [1, 4, 6, 7].map(image));
        assert_eq!(removed(2), [1, 7].map(image));
        assert_eq!(removed(4), []);
    }
}
