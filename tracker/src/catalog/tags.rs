//! Tags, which move atomically and remember every move.

use std::collections::{BTreeMap, BTreeSet};

use blockferry_model::{
    failure::{Kind, Result},
    holding::Holdings,
    ids::ImageId,
    names::TagName,
    tag::{Tag, TagMove},
    time::Timestamp,
};

use super::{
    handle::Catalog,
    holdings,
    notices::JOBS,
    pending,
    rows::{ImageRow, LibraryRow, TagRow, TagsRevision},
    sites,
    transaction::Transaction,
};

/// How many rollbacks in a row are possible.
const DEPTH: usize = 256;
/// How many of a tag's latest requests are recognised when they come again.
const REMEMBERED: usize = 16;

pub(crate) struct TagRequest {
    pub(crate) tag: TagName,
    /// None rolls back.
    pub(crate) image: Option<ImageId>,
    /// What the tag must name now, if that matters.
    pub(crate) expect: Option<Option<ImageId>>,
    pub(crate) by: String,
    pub(crate) id: String,
}

pub(crate) fn make_move(catalog: &Catalog, request: &TagRequest) -> Result<TagMove> {
    let tag = &request.tag;
    catalog.write(|txn| {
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
        pending::set(txn, tag, &request.id, None)?;
        txn.put(tag, &TagRow { image: to, set_at, earlier, moves, requests });
        let revision = revision(txn)?;
        txn.put(&(), &TagsRevision(revision + 1));
        txn.notify(JOBS);
        Ok(moved)
    })
}

pub(crate) fn revision(txn: &mut Transaction) -> Result<u64> {
    Ok(txn.get::<TagsRevision>(&())?.unwrap_or_default().0)
}

/// One tag or all, with their histories.
pub(crate) fn with_history(txn: &mut Transaction, only: Option<&TagName>) -> Result<Vec<Tag>> {
    let rows = match only {
        None => txn.all::<TagRow>()?,
        Some(name) => vec![(
            name.clone(),
            txn.get(name)?.ok_or_else(|| Kind::NotFound.because(format!("there is no tag {name}")))?,
        )],
    };
    let with_history = |(name, row): (TagName, TagRow)| {
        let history = txn.all_under::<TagMove>(&name)?.into_iter().map(|(_, moved)| moved).collect();
        Ok(Tag { name, image: row.image, rollback: row.earlier.last().copied(), history })
    };
    rows.into_iter().map(with_history).collect()
}

/// The tags that were `asked` for, and those that name an image among a library's `holdings`.
pub(crate) fn for_library(
    txn: &Transaction,
    holdings: &Holdings,
    asked: &BTreeSet<TagName>,
) -> Result<BTreeMap<TagName, (ImageId, Timestamp)>> {
    let tags = txn.all::<TagRow>()?.into_iter().map(|(name, tag)| (name, (tag.image, tag.set_at)));
    Ok(tags.filter(|(name, (image, _))| holdings.contains_key(image) || asked.contains(name)).collect())
}

/// The sites whose daemons, live or not, have yet to reach `revision`, and hold something that the tag has named.
/// The tag's whole history counts, since a site that was down for several moves may link to any image of it.
pub(crate) fn sites_behind(txn: &mut Transaction, tag: &TagName, revision: u64) -> Result<Vec<LibraryRow>> {
    let mut sites = sites::all(txn)?;
    sites.retain(|library| library.daemon.as_ref().is_some_and(|daemon| daemon.tags_revision < revision));
    if sites.is_empty() {
        return Ok(Vec::new());
    }
    let named: BTreeSet<_> = txn.all_under::<TagMove>(tag)?.into_iter().map(|(_, moved)| moved.to).collect();
    let mut behind = Vec::new();
    for library in sites {
        if holdings::of(txn, library.name.id)?.keys().any(|image| named.contains(image)) {
            behind.push(library);
        }
    }
    Ok(behind)
}
