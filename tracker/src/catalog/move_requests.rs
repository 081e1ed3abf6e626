//! A request to move a tag: what it names, and whether it may.

use blockferry_common::net::Access;
use blockferry_model::{
    failure::{Kind, Result},
    ids::ImageId,
    names::{Patterns, SiteName, TagName},
    release::Release,
};

use super::{
    holdings, rollout_rows,
    rows::{ImageRow, JointMoves, Reach, TagRow},
    site_moves, sites, tag_rows,
    transaction::Transaction,
};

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
    pub(super) fn sites(&self) -> Patterns {
        self.access.as_ref().map(|identity| identity.sites.clone()).unwrap_or_default()
    }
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
    rollout_rows::ensure_none_of(txn, tag)?;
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
    let history = tag_rows::history(txn, tag)?;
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
