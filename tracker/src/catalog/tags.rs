//! Tags, which move atomically and remember every move.

use std::collections::{BTreeMap, BTreeSet};

use blockferry_model::{
    failure::{Kind, Result},
    ids::{ImageId, LibraryId},
    names::TagName,
    tag::{Tag, TagMove},
    time::Timestamp,
};
use serde::{Deserialize, Serialize};

use super::{Catalog, JOBS, LibraryRow, Transaction, images::ImageRow, row};

/// How many rollbacks in a row are possible.
const DEPTH: usize = 256;
/// How many of a tag's latest requests are recognised when they come again.
const REMEMBERED: usize = 16;

#[derive(Serialize, Deserialize)]
pub(super) struct TagRow {
    pub(super) image: ImageId,
    /// When it was last set, even to the image that it named. This never goes back.
    set_at: Timestamp,
    /// What it named before, latest last. A rollback takes one off.
    earlier: Vec<ImageId>,
    moves: u64,
    /// The requests that made the latest moves, latest first.
    requests: Vec<String>,
}
row!(TagRow, Tags, by TagName);
row!(TagMove, TagMoves, by(TagName, u64));

#[derive(Default, Serialize, Deserialize)]
struct TagsRevision(u64);
row!(TagsRevision, Meta, named "tags");

pub(crate) struct TagRequest {
    pub(crate) tag: TagName,
    /// None rolls back.
    pub(crate) image: Option<ImageId>,
    /// What the tag must name now, if that matters.
    pub(crate) expect: Option<Option<ImageId>>,
    pub(crate) by: String,
    pub(crate) id: String,
}

impl Catalog {
    pub(crate) fn move_tag(&self, request: &TagRequest) -> Result<TagMove> {
        let tag = &request.tag;
        self.write(|txn| {
            let before = txn.get::<TagRow>(tag)?;
            let from = before.as_ref().map(|row| row.image);
            let set_at = Timestamp::now().max(before.as_ref().map(|row| row.set_at).unwrap_or_default());
            let (mut earlier, mut moves, mut requests) =
                before.map_or_else(Default::default, |row| (row.earlier, row.moves, row.requests));
            if let Some(age) = requests.iter().position(|id| !id.is_empty() && *id == request.id) {
                return txn.require(&(tag.clone(), moves - 1 - age as u64));
            }
            if let Some(expected) = request.expect.filter(|&expected| expected != from) {
                let [now, expected] =
                    [from, expected].map(|image| image.map_or("nothing".into(), |image| image.to_string()));
                return Err(
                    Kind::Conflict.because(format!("{tag} names {now}, not {expected}, so it was not moved"))
                );
            }
            let to = request.image.or_else(|| earlier.pop());
            let to = to.ok_or_else(|| {
                Kind::NotFound.because(format!("{tag} has named no earlier image to roll back to"))
            })?;
            if txn.get::<ImageRow>(&to)?.is_none() {
                return Err(Kind::NotFound
                    .because(format!("no site holds {to}, so {tag} was not moved; add or push it first")));
            }
            let moved = TagMove {
                tag: tag.clone(),
                from,
                to,
                by: request.by.clone(),
                at: Timestamp::now(),
                rollback: request.image.is_none(),
            };
            if from != Some(to) {
                earlier.extend(from.filter(|_| !moved.rollback));
                earlier.drain(..earlier.len().saturating_sub(DEPTH));
                requests.insert(0, request.id.clone());
                requests.truncate(REMEMBERED);
                txn.put(&(tag.clone(), moves), &moved);
                moves += 1;
            }
            txn.set_pending_move(tag, &request.id, None)?;
            txn.put(tag, &TagRow { image: to, set_at, earlier, moves, requests });
            let revision = txn.tags_revision()?;
            txn.put(&(), &TagsRevision(revision + 1));
            txn.notify(JOBS);
            Ok(moved)
        })
    }
}

impl Transaction<'_> {
    pub(crate) fn tags_revision(&mut self) -> Result<u64> {
        Ok(self.get::<TagsRevision>(&())?.unwrap_or_default().0)
    }

    /// One tag or all, with their histories.
    pub(crate) fn tags(&mut self, only: Option<&TagName>) -> Result<Vec<Tag>> {
        let rows = match only {
            None => self.all::<TagRow>()?,
            Some(name) => vec![(
                name.clone(),
                self.get(name)?.ok_or_else(|| Kind::NotFound.because(format!("there is no tag {name}")))?,
            )],
        };
        let with_history = |(name, row): (TagName, TagRow)| {
            let history = self.all_under::<TagMove>(&name)?.into_iter().map(|(_, moved)| moved).collect();
            Ok(Tag { name, image: row.image, rollback: row.earlier.last().copied(), history })
        };
        rows.into_iter().map(with_history).collect()
    }

    /// The tags that were `asked` for, and those that name an image of the library.
    pub(crate) fn tags_for(
        &mut self,
        library: LibraryId,
        asked: &[TagName],
    ) -> Result<BTreeMap<TagName, (ImageId, Timestamp)>> {
        let (holdings, tags) = (self.holdings(library)?, self.all::<TagRow>()?.into_iter());
        Ok(tags
            .map(|(name, tag)| (name, (tag.image, tag.set_at)))
            .filter(|(name, (image, _))| holdings.contains_key(image) || asked.contains(name))
            .collect())
    }

    /// The sites whose daemons, live or not, have yet to reach `revision`, and hold something that the tag has named.
    /// One that has been down for several moves has a path to an image that is neither of the last two.
    pub(crate) fn sites_behind(&mut self, tag: &TagName, revision: u64) -> Result<Vec<LibraryRow>> {
        let mut sites = self.sites()?;
        sites.retain(|library| library.daemon.as_ref().is_some_and(|daemon| daemon.tags_revision < revision));
        if sites.is_empty() {
            return Ok(Vec::new());
        }
        let named: BTreeSet<_> =
            self.all_under::<TagMove>(tag)?.into_iter().map(|(_, moved)| moved.to).collect();
        let mut behind = Vec::new();
        for library in sites {
            if self.holdings(library.name.id)?.keys().any(|image| named.contains(image)) {
                behind.push(library);
            }
        }
        Ok(behind)
    }
}
