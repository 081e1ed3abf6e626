//! What the tags name, for whom, and who has followed.

use std::collections::{BTreeMap, BTreeSet};

use blockferry_model::{
    failure::Result,
    holding::{Holdings, LibraryName},
    names::{SiteName, TagName},
    release::Refusal,
    tag::{Pointer, Tag, TagMove},
    time::Timestamp,
};

use super::{
    fleet, holdings, releases,
    rows::{DeletedTag, JointMoves, LibraryRow, Reach, TagRow},
    sites,
    tag_rows::{history, unknown},
    transaction::Transaction,
};

/// One tag or all, with their histories. One that has been deleted is given as it last was.
pub(crate) fn with_history(
    txn: &mut Transaction,
    only: Option<&TagName>,
    with_deleted: bool,
) -> Result<Vec<Tag>> {
    let rows = match only {
        None => txn.all::<TagRow>()?,
        Some(name) => Vec::from_iter(txn.get(name)?.map(|row| (name.clone(), row))),
    };
    let mut tags = Vec::new();
    for (name, row) in rows {
        tags.push(Tag {
            history: history(txn, &name)?,
            name,
            image: row.image,
            rollback: row.earlier.last().copied(),
        });
    }
    let deleted = if with_deleted { txn.all::<DeletedTag>()? } else { Vec::new() };
    for (name, _) in deleted.into_iter().filter(|(name, _)| only.is_none_or(|only| only == name)) {
        let history = history(txn, &name)?;
        tags.extend(history.last().map(|last| last.to).map(|image| Tag {
            name,
            image,
            rollback: None,
            history,
        }));
    }
    only.filter(|_| tags.is_empty()).map_or(Ok(tags), |name| Err(unknown(name)))
}

/// The tags that were `asked` for, and those that name an image among a library's `holdings`.
///
/// A library with no daemon is no site that anyone pushes to. It follows any move to an image that it has fetched.
/// A site that converges on a tag is not told of a move until it is ready for it, and so keeps its link.
pub(crate) fn for_library(
    txn: &mut Transaction,
    library: &LibraryName,
    holdings: &Holdings,
    asked: &BTreeSet<TagName>,
    with_releases: bool,
) -> Result<BTreeMap<TagName, Pointer>> {
    let (rows, mut pointers, mut withheld) = (txn.all::<TagRow>()?, BTreeMap::new(), BTreeSet::new());
    let served = if rows.is_empty() {
        None
    } else {
        txn.get::<LibraryRow>(&library.id)?.filter(|row| row.daemon.is_some())
    };
    let site = served.map(|row| fleet::some(txn, vec![(row, holdings.clone())], &rows)).transpose()?;
    let site = site.and_then(|mut sites| sites.remove(&library.site));
    for (tag, row) in rows.into_iter().filter(|(tag, _)| site.iter().all(|site| !site.ignores(tag))) {
        let reach = if site.is_none() && holdings.contains_key(&row.image) {
            row.standing().into_iter().rfind(|reach| reach.image == row.image)
        } else {
            row.at(&library.site)
        };
        let converging = site.as_ref().filter(|site| site.converges_on.contains_key(&tag));
        let is_due = |reach: &Reach| {
            holdings.contains_key(&reach.image) || asked.contains(&tag) || converging.is_some()
        };
        let Some(reach @ Reach { image, set_at, .. }) = &reach.filter(is_due) else { continue };
        let is_joint = txn.get::<JointMoves>(&tag)?.is_some_and(|joint| joint.0.contains(set_at));
        if converging.is_some_and(|site| !site.is_ready_for(*image)) {
            withheld.extend(is_joint.then_some(*set_at));
            continue;
        }
        let release = if with_releases { releases::of(txn, &tag, reach)? } else { None };
        pointers.insert(tag, Pointer { image: *image, set_at: *set_at, release, is_joint });
    }
    pointers.retain(|_, pointer| !(pointer.is_joint && withheld.contains(&pointer.set_at)));
    Ok(pointers)
}

/// When each of these tags was deleted, if it has been.
pub(crate) fn deleted(txn: &mut Transaction, tags: Vec<&TagName>) -> Result<BTreeMap<TagName, Timestamp>> {
    let rows = if tags.is_empty() { Vec::new() } else { txn.get_many::<DeletedTag>(tags.iter().copied())? };
    Ok(tags.into_iter().zip(rows).filter_map(|(tag, row)| Some((tag.clone(), row?.at))).collect())
}

/// How the daemons that a move reaches have taken it.
#[derive(Default)]
pub(crate) struct Reception {
    /// Those, live or not, that have yet to hear of it, and hold something that the tag has named.
    pub(crate) behind: Vec<LibraryRow>,
    pub(crate) refused: BTreeMap<SiteName, Refusal>,
    /// Those that keep their links until they have fetched the image.
    pub(crate) fetching: Vec<SiteName>,
    /// Those that follow only other tags.
    pub(crate) exempt: Vec<SiteName>,
}

/// The tag's whole history counts, since a site that was down for several moves may link to any image of it.
pub(crate) fn reception(txn: &mut Transaction, moved: &TagMove, revision: u64) -> Result<Reception> {
    let (mut reception, mut unaware, fleet) = (Reception::default(), Vec::new(), fleet::gather(txn)?);
    for mut library in
        sites::all(txn)?.into_iter().filter(|library| moved.sites.allow(library.name.site.as_str()))
    {
        let site = &fleet[&library.name.site];
        if site.ignores(&moved.tag) {
            reception.exempt.push(library.name.site);
        } else if site.converges_on.contains_key(&moved.tag) && !site.is_ready_for(moved.to) {
            reception.fetching.push(library.name.site);
        } else if library.daemon.as_ref().is_some_and(|daemon| daemon.tags_revision < revision) {
            unaware.push(library);
        } else if let Some(refusal) = library.refusals.remove(&moved.tag) {
            reception.refused.insert(library.name.site, refusal);
        }
    }
    if unaware.is_empty() {
        return Ok(reception);
    }
    let named: BTreeSet<_> =
        txn.all_under::<TagMove>(&moved.tag)?.into_iter().map(|(_, moved)| moved.to).collect();
    for library in unaware {
        if holdings::of(txn, library.name.id)?.keys().any(|image| named.contains(image)) {
            reception.behind.push(library);
        }
    }
    Ok(reception)
}
