//! Decides what a prune takes, apart from taking it.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use blockferry_model::{ids::ImageId, time::Timestamp};

use super::Pruned;
use crate::{
    format::{Entry, Name, Object, Pruning, Unneeded},
    survey::Survey,
    tags::latest_first,
};

/// For so long after an image was published for a tag, that tag is expected to move to it.
const TAG_FOLLOWS_WITHIN: Duration = Duration::from_secs(60 * 60);

#[derive(Clone, Copy)]
pub struct Retention {
    /// So many images of each tag stay, and so many that no tag has named. With none, all do.
    pub keep: Option<usize>,
    /// For so long an object stays after a prune has first found that no image needs it.
    pub grace: Duration,
}

pub(super) struct Choice {
    pub(super) outcome: Pruned,
    /// It has those to erase too.
    pub(super) unneeded: BTreeMap<Name, Unneeded>,
    pub(super) to_erase: BTreeSet<Name>,
}

impl Choice {
    pub(super) fn make(
        mut survey: Survey,
        stock: Vec<Object>,
        note: &Pruning,
        retention: Retention,
        now: Timestamp,
    ) -> Self {
        let noted = note.unneeded.iter().map(|(&name, unneeded)| Object { name, size: unneeded.size });
        let known = Vec::from_iter(survey.objects().into_iter().chain(noted).chain(stock));
        let kept = retention.keep.map(|keep| kept(&survey, keep, now));
        let removed = survey
            .entries
            .extract_if(.., |image, _| kept.as_ref().is_some_and(|kept| !kept.contains(image)))
            .collect();

        let needed = BTreeSet::from_iter(survey.objects().into_iter().map(|object| object.name));
        let since = |name| note.unneeded.get(&name).map_or(now, |unneeded| unneeded.since);
        let unneeded = BTreeMap::from_iter(
            (known.into_iter().filter(|object| !needed.contains(&object.name)))
                .map(|Object { name, size }| (name, Unneeded { size, since: since(name) })),
        );
        let (mut outcome, mut to_erase) = (Pruned { removed, ..Pruned::default() }, BTreeSet::new());
        for (&name, &Unneeded { size, since }) in &unneeded {
            if now.since(since) >= retention.grace {
                to_erase.insert(name);
                outcome.freed = outcome.freed.saturating_add(size);
            } else {
                outcome.waiting = outcome.waiting.saturating_add(size);
                outcome.due = outcome.due.max(Some(since + retention.grace));
            }
        }
        Self { outcome, unneeded, to_erase }
    }
}

fn kept(survey: &Survey, keep: usize, now: Timestamp) -> BTreeSet<ImageId> {
    let mut kept = BTreeSet::from_iter(
        survey.moves.values().flat_map(|moves| latest_first(moves).into_iter().take(keep.max(1))),
    );
    let tagged = BTreeSet::from_iter(survey.moves.values().flatten().map(|moved| moved.image));
    let mut untagged =
        Vec::from_iter(survey.entries.values().filter(|entry| !tagged.contains(&entry.image())));
    untagged.sort_by_key(|entry| entry.published);
    kept.extend(untagged.into_iter().rev().take(keep).map(Entry::image));

    let awaits_a_tag = |entry: &&Entry| {
        let has_followed = |tag| {
            let mut moves = survey.moves.get(tag).into_iter().flatten();
            moves.any(|moved| moved.image == entry.image() && moved.time >= entry.published)
        };
        now.since(entry.published) < TAG_FOLLOWS_WITHIN && !entry.for_tags.iter().all(has_followed)
    };
    kept.extend(survey.entries.values().filter(awaits_a_tag).map(Entry::image));
    kept
}
