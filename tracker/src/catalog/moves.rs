//! Moves a tag: atomically, no further than its mover's credentials reach, and with every move remembered.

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
    move_requests::{TagRequest, check, target},
    pending, releases, rollout_rows,
    rows::{DeletedTag, JointMoves, Reach, TagRow},
    site_moves,
    tag_rows::{self, announce, append, row_or_new},
    transaction::Transaction,
};
use crate::fleet::waves;

/// How many rollbacks in a row are possible.
const DEPTH: usize = 256;
/// Beyond this, the sites of the oldest keep what they have until a move reaches them.
const MOST_REACHES: usize = 256;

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

/// Gives the image that it named. Sites that check no releases then drop their links.
pub(crate) fn delete(catalog: &Catalog, tag: &TagName) -> Result<ImageId> {
    catalog.write(|txn| {
        let TagRow { image, set_at, moves, released, .. } =
            txn.get(tag)?.ok_or_else(|| tag_rows::unknown(tag))?;
        rollout_rows::ensure_none_of(txn, tag)?;
        txn.put(tag, &DeletedTag { at: Timestamp::now().max(set_at), moves, released });
        txn.delete::<TagRow>(tag);
        txn.delete::<JointMoves>(tag);
        announce(txn).map(|_| image)
    })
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
