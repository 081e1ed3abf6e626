//! Moves a tag: atomically, no further than its mover's credentials reach, and with every move remembered.

use blockferry_common::net::Access;
use blockferry_model::{
    failure::{Kind, Result},
    ids::ImageId,
    names::{Patterns, SiteName, TagName},
    release::Release,
    tag::TagMove,
    time::Timestamp,
};

use super::{
    certificates, fleet,
    handle::Catalog,
    holdings,
    notices::JOBS,
    pending, releases, rollouts,
    rows::{DeletedTag, ImageRow, JointMoves, Reach, TagRow, TagsRevision},
    site_moves, sites, tags,
    transaction::Transaction,
};
use crate::fleet::waves;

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
    /// The only sites at which it moves. With none, it is all that its credentials reach.
    pub(crate) at: Vec<SiteName>,
}

impl TagRequest {
    fn sites(&self) -> Patterns {
        self.access.as_ref().map(|identity| identity.sites.clone()).unwrap_or_default()
    }
}

pub(crate) fn make(catalog: &Catalog, request: &TagRequest) -> Result<TagMove> {
    let tag = &request.tag;
    if !request.at.is_empty() {
        let sites = catalog.read(fleet::gather)?;
        request.at.iter().try_for_each(|site| waves::select(site.as_str(), &[tag], &sites).map(drop))?;
    }
    catalog.write(|txn| {
        let before = txn.get::<TagRow>(tag)?;
        if let Some(row) = &before
            && let Some(age) = row.requests.iter().position(|id| !id.is_empty() && *id == request.id)
        {
            return txn.require(&(tag.clone(), row.moves - 1 - age as u64));
        }
        let named = current(before.as_ref(), &request.at);
        let from = named.iter().find(|&&named| Some(named) != request.expect).unwrap_or(&named[0]).to_owned();
        if let Some(expected) = request.expect.filter(|&expected| expected != from) {
            let [now, expected] =
                [from, expected].map(|image| image.map_or("nothing".into(), |image| image.to_string()));
            return Err(
                Kind::Conflict.because(format!("{tag} names {now}, not {expected}, so it was not moved"))
            );
        }
        let (to, image) = target(txn, tag, request.image, before.as_ref(), &request.at)?;
        check(txn, request, to, before.as_ref())?;
        let moved = TagMove {
            tag: tag.clone(),
            from,
            to,
            by: request.by.clone(),
            at: Timestamp::now(),
            rollback: request.image.is_none(),
            release: releases::for_move(txn, request, &image, before.as_ref())?,
            sites: if request.at.is_empty() { request.sites() } else { Patterns::naming(&request.at) },
            origin: certificates::origin(txn, &request.access)?,
        };
        if request.at.is_empty() {
            record(txn, &moved, &request.id, before)?;
        } else {
            site_moves::record(txn, &moved, &request.id, &request.at)?;
        }
        pending::set(txn, tag, &request.id, None)?;
        announce(txn).map(|_| moved)
    })
}

/// What the tag names at each of these sites, or with none, where no site is meant.
fn current(row: Option<&TagRow>, sites: &[SiteName]) -> Vec<Option<ImageId>> {
    let at = |site| Some(row?.at(site)?.image);
    if sites.is_empty() { vec![row.map(|row| row.image)] } else { sites.iter().map(at).collect() }
}

/// Has the daemons look at the tags, and gives the new revision.
pub(super) fn announce(txn: &mut Transaction) -> Result<u64> {
    let revision = tags::revision(txn)? + 1;
    txn.put(&(), &TagsRevision(revision));
    txn.notify(JOBS);
    Ok(revision)
}

/// Gives the image that it named. Sites that check no releases then drop their links.
pub(crate) fn delete(catalog: &Catalog, tag: &TagName) -> Result<ImageId> {
    catalog.write(|txn| {
        let TagRow { image, set_at, moves, released, .. } =
            txn.get(tag)?.ok_or_else(|| tags::unknown(tag))?;
        rollouts::ensure_none_of(txn, tag)?;
        txn.put(tag, &DeletedTag { at: Timestamp::now().max(set_at), moves, released });
        txn.delete::<TagRow>(tag);
        txn.delete::<JointMoves>(tag);
        announce(txn).map(|_| image)
    })
}

/// The image that was asked for, or with none the one that a rollback names.
pub(super) fn target(
    txn: &mut Transaction,
    tag: &TagName,
    asked: Option<ImageId>,
    before: Option<&TagRow>,
    at: &[SiteName],
) -> Result<(ImageId, ImageRow)> {
    let to = match asked {
        None if !at.is_empty() => Some(site_moves::earlier(txn, tag, at)?),
        None if before.is_some_and(|row| row.reaches.last().is_some_and(|last| last.image != row.image)) => {
            return Err(Kind::Conflict.because(format!(
                "the last move of {tag} was at some sites only; give --at SITE, run `agent rollout {tag} --undo`, or name the image to go back to"
            )));
        }
        asked => asked.or_else(|| before?.earlier.last().copied()),
    };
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
    let (TagRequest { tag, at, .. }, reached) = (request, request.sites());
    rollouts::ensure_none_of(txn, tag)?;
    let Some(row) = before else { return Ok(()) };
    let replaced = match &at[..] {
        [] => Vec::from_iter(
            row.reaches.iter().rfind(|reach| !reach.sites.is_limit() || reach.sites == reached).cloned(),
        ),
        named => named.iter().filter_map(|site| row.at(site)).collect(),
    };
    let JointMoves(joint) = txn.get(tag)?.unwrap_or_default();
    if request.image.is_none() && replaced.iter().any(|reach| joint.contains(&reach.set_at)) {
        return Err(Kind::Conflict.because(format!(
            "{tag} was moved together with other tags; run `agent rollout {tag} --undo`, or roll out the earlier images"
        )));
    }
    if !at.is_empty() || row.image != to {
        check_sites(txn, request, to, row)?;
    }
    let keeps_its_release =
        row.reaches.last().is_none_or(|last| last.image == to) && (row.image == to || !at.is_empty());
    if request.release.is_none() && !request.unsigned && !keeps_its_release {
        ensure_unsigned(tag, &replaced)?;
    }
    Ok(())
}

/// For a move that has no signature.
pub(super) fn ensure_unsigned(tag: &TagName, replaced: &[Reach]) -> Result<()> {
    if replaced.iter().any(|reach| reach.signed.is_some()) {
        return Err(Kind::Denied.because(format!(
            "the last move of {tag} is signed, and this one has no signature; give --sign KEY, or --unsigned if that is meant"
        )));
    }
    Ok(())
}

/// Holds the move against the sites that follow the tag.
pub(super) fn check_sites(
    txn: &mut Transaction,
    request: &TagRequest,
    to: ImageId,
    row: &TagRow,
) -> Result<()> {
    let (TagRequest { tag, by, .. }, reached, is_rollback) =
        (request, request.sites(), request.image.is_none() && request.at.is_empty());
    if !reached.is_limit() && !is_rollback {
        return Ok(());
    }
    let history = tags::history(txn, tag)?;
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
pub(super) fn record(
    txn: &mut Transaction,
    moved: &TagMove,
    request: &str,
    before: Option<TagRow>,
) -> Result<()> {
    let TagMove { tag, from, to, sites, release, .. } = moved;
    let mut reaches = before.as_ref().map(TagRow::standing).unwrap_or_default();
    let mut row = row_or_new(txn, tag, before, *to)?;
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
        signed = release.as_ref().map(|_| row.moves);
        append(txn, &mut row, moved, request);
    }
    (row.image, row.set_at) = (*to, moved.at.max(row.set_at));
    row.released = release.as_ref().map_or(row.released, |release| release.statement.number);
    reaches.retain(|reach| sites.is_limit() && reach.sites != *sites);
    reaches.drain(..reaches.len().saturating_sub(MOST_REACHES - 1));
    reaches.push(Reach { sites: sites.clone(), image: *to, set_at: row.set_at, signed });
    txn.put(tag, &TagRow { reaches, ..row });
    Ok(())
}

/// A tag whose name has been used before goes on counting from there.
pub(super) fn row_or_new(
    txn: &mut Transaction,
    tag: &TagName,
    before: Option<TagRow>,
    image: ImageId,
) -> Result<TagRow> {
    if let Some(row) = before {
        return Ok(row);
    }
    let (set_at, moves, released) =
        txn.get::<DeletedTag>(tag)?.map(|gone| (gone.at, gone.moves, gone.released)).unwrap_or_default();
    txn.delete::<DeletedTag>(tag);
    Ok(TagRow {
        image,
        set_at,
        earlier: Vec::new(),
        moves,
        requests: Vec::new(),
        reaches: Vec::new(),
        released,
    })
}

/// Adds a move to the history.
pub(super) fn append(txn: &mut Transaction, row: &mut TagRow, moved: &TagMove, request: &str) {
    row.requests.insert(0, request.into());
    row.requests.truncate(REMEMBERED);
    txn.put(&(moved.tag.clone(), row.moves), moved);
    row.moves += 1;
}
