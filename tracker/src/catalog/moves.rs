//! Moves a tag: atomically, no further than its mover's credentials reach, and with every move remembered.

use blockferry_common::net::Access;
use blockferry_model::{
    failure::{Kind, Result},
    ids::ImageId,
    names::{Patterns, TagName},
    release::Release,
    tag::TagMove,
    time::Timestamp,
};

use super::{
    certificates,
    handle::Catalog,
    holdings,
    notices::JOBS,
    pending, releases,
    rows::{ImageRow, Reach, TagRow, TagsRevision},
    sites, tags,
    transaction::Transaction,
};

/// How many rollbacks in a row are possible.
const DEPTH: usize = 256;
/// How many of a tag's latest requests are recognised when they come again.
const REMEMBERED: usize = 16;
/// Beyond this, the sites of the oldest keep what they have until a move reaches them.
const MOST_REACHES: usize = 256;

pub(crate) struct TagRequest {
    pub(crate) tag: TagName,
    /// None rolls back.
    pub(crate) image: Option<ImageId>,
    /// What the tag must name now, if that matters.
    pub(crate) expect: Option<Option<ImageId>>,
    pub(crate) access: Access,
    pub(crate) by: String,
    pub(crate) id: String,
    /// Its signatures have been verified.
    pub(crate) release: Option<Release>,
    /// It may end the tag's being signed.
    pub(crate) unsigned: bool,
}

impl TagRequest {
    fn sites(&self) -> Patterns {
        self.access.as_ref().map(|identity| identity.sites.clone()).unwrap_or_default()
    }
}

pub(crate) fn make(catalog: &Catalog, request: &TagRequest) -> Result<TagMove> {
    let tag = &request.tag;
    catalog.write(|txn| {
        let before = txn.get::<TagRow>(tag)?;
        if let Some(row) = &before
            && let Some(age) = row.requests.iter().position(|id| !id.is_empty() && *id == request.id)
        {
            return txn.require(&(tag.clone(), row.moves - 1 - age as u64));
        }
        let from = before.as_ref().map(|row| row.image);
        if let Some(expected) = request.expect.filter(|&expected| expected != from) {
            let [now, expected] =
                [from, expected].map(|image| image.map_or("nothing".into(), |image| image.to_string()));
            return Err(
                Kind::Conflict.because(format!("{tag} names {now}, not {expected}, so it was not moved"))
            );
        }
        let (to, image) = target(txn, tag, request.image, before.as_ref())?;
        check(txn, request, to, before.as_ref())?;
        let moved = TagMove {
            tag: tag.clone(),
            from,
            to,
            by: request.by.clone(),
            at: Timestamp::now(),
            rollback: request.image.is_none(),
            release: releases::for_move(txn, request, &image, before.as_ref())?,
            sites: request.sites(),
            origin: certificates::origin(txn, &request.access)?,
        };
        record(txn, &moved, &request.id, before)?;
        pending::set(txn, tag, &request.id, None)?;
        let revision = tags::revision(txn)?;
        txn.put(&(), &TagsRevision(revision + 1));
        txn.notify(JOBS);
        Ok(moved)
    })
}

/// The image that was asked for, or with none the one that a rollback names.
pub(super) fn target(
    txn: &mut Transaction,
    tag: &TagName,
    asked: Option<ImageId>,
    before: Option<&TagRow>,
) -> Result<(ImageId, ImageRow)> {
    let to = asked.or_else(|| before?.earlier.last().copied());
    let to = to
        .ok_or_else(|| Kind::NotFound.because(format!("{tag} has named no earlier image to roll back to")))?;
    let unheld = || {
        Kind::NotFound.because(format!("no site holds {to}, so {tag} was not moved; add or push it first"))
    };
    Ok((to, txn.get(&to)?.ok_or_else(unheld)?))
}

/// What a push can learn before it sends anything.
pub(super) fn check(
    txn: &mut Transaction,
    request: &TagRequest,
    to: ImageId,
    before: Option<&TagRow>,
) -> Result<()> {
    let (tag, reached) = (&request.tag, request.sites());
    let Some(row) = before.filter(|row| row.image != to) else { return Ok(()) };
    check_sites(txn, request, to, row)?;
    let replaced = row.reaches.iter().rfind(|reach| !reach.sites.is_limit() || reach.sites == reached);
    if request.release.is_none() && !request.unsigned && replaced.is_some_and(|reach| reach.signed.is_some())
    {
        return Err(Kind::Denied.because(format!(
            "the last move of {tag} is signed, and this one has no signature; give --sign KEY, or --unsigned if that is meant"
        )));
    }
    Ok(())
}

/// Holds the move against the sites that follow the tag.
fn check_sites(txn: &mut Transaction, request: &TagRequest, to: ImageId, row: &TagRow) -> Result<()> {
    let (TagRequest { tag, by, .. }, reached, is_rollback) =
        (request, request.sites(), request.image.is_none());
    if !reached.is_limit() && !is_rollback {
        return Ok(());
    }
    let history = Vec::from_iter(txn.all_under::<TagMove>(tag)?.into_iter().map(|(_, moved)| moved));
    let is_its_tag = history.iter().any(|moved| moved.by == *by && moved.from != Some(moved.to));
    for library in sites::all(txn)? {
        let site = library.name.site.as_str();
        let has_named_it_there = history.iter().any(|moved| moved.to == to && moved.sites.allow(site));
        let objection = match reached.allow(site) {
            // The move would leave the site's link alone, but would change what its operators mean by the tag.
            false if !is_its_tag => {
                Kind::Denied.because(format!("{by} may affect only {reached}, and {site} follows {tag}; give {by} a tag of its own"))
            }
            true if is_rollback && !has_named_it_there => Kind::Conflict.because(format!(
                "{tag} named {to} before only at other sites than {site}; see `tracker history {tag}`, and name the image to go back to"
            )),
            _ => continue,
        };
        if let Some(reach) = row.at(&library.name.site)
            && holdings::of(txn, library.name.id)?.contains_key(&reach.image)
        {
            return Err(objection);
        }
    }
    Ok(())
}

/// A move that changes nothing renews the tag's date, and adds any signatures to its release, but is not history.
fn record(txn: &mut Transaction, moved: &TagMove, request: &str, before: Option<TagRow>) -> Result<()> {
    let TagMove { tag, from, to, sites, release, .. } = moved;
    let mut reaches = before.as_ref().map(TagRow::standing).unwrap_or_default();
    let (earlier, requests, set_at) = Default::default();
    let mut row = before.unwrap_or(TagRow {
        image: *to,
        set_at,
        earlier,
        moves: 0,
        requests,
        reaches: Vec::new(),
        released: 0,
    });
    let mut signed = reaches.last().and_then(|reach| reach.signed);
    let standing = signed.map(|index| txn.require::<TagMove>(&(tag.clone(), index))).transpose()?;
    let statement = |release: &Option<Release>| release.as_ref().map(|release| release.statement.clone());
    let is_same_release =
        standing.as_ref().and_then(|standing| statement(&standing.release)) == statement(release);
    if let Some((index, standing)) = signed.zip(standing).filter(|_| is_same_release) {
        txn.put(&(tag.clone(), index), &TagMove { release: release.clone(), ..standing });
    }
    let widens = reaches
        .last()
        .is_some_and(|last| last.sites != *sites && reaches.iter().any(|reach| reach.image != *to));
    if *from != Some(*to) || !is_same_release || widens {
        match from {
            _ if moved.rollback => drop(row.earlier.pop()),
            Some(from) if from != to => row.earlier.push(*from),
            _ => {}
        }
        row.earlier.drain(..row.earlier.len().saturating_sub(DEPTH));
        row.requests.insert(0, request.into());
        row.requests.truncate(REMEMBERED);
        txn.put(&(tag.clone(), row.moves), moved);
        signed = release.as_ref().map(|_| row.moves);
        row.moves += 1;
    }
    (row.image, row.set_at) = (*to, moved.at.max(row.set_at));
    row.released = release.as_ref().map_or(row.released, |release| release.statement.number);
    reaches.retain(|reach| sites.is_limit() && reach.sites != *sites);
    reaches.drain(..reaches.len().saturating_sub(MOST_REACHES - 1));
    reaches.push(Reach { sites: sites.clone(), image: *to, set_at: row.set_at, signed });
    txn.put(tag, &TagRow { reaches, ..row });
    Ok(())
}
