//! What the tags name, for whom, and who has followed.

use std::collections::{BTreeMap, BTreeSet};

use blockferry_model::{
    failure::{Kind, Result},
    holding::{Holdings, LibraryName},
    names::{SiteName, TagName},
    release::Refusal,
    tag::{Pointer, Tag, TagMove},
};

use super::{
    holdings, releases,
    rows::{LibraryRow, TagRow, TagsRevision},
    sites,
    transaction::Transaction,
};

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
///
/// A library with no daemon is no site that anyone pushes to. It follows any move to an image that it has fetched.
pub(crate) fn for_library(
    txn: &mut Transaction,
    library: &LibraryName,
    holdings: &Holdings,
    asked: &BTreeSet<TagName>,
    with_releases: bool,
) -> Result<BTreeMap<TagName, Pointer>> {
    let (rows, mut pointers) = (txn.all::<TagRow>()?, BTreeMap::new());
    let any_limited = rows.iter().any(|(_, row)| row.reaches.iter().any(|reach| reach.sites.is_limit()));
    let is_bound = any_limited && txn.get::<LibraryRow>(&library.id)?.is_some_and(|row| row.daemon.is_some());
    for (tag, row) in rows {
        let reach = if !is_bound && holdings.contains_key(&row.image) {
            row.standing().pop()
        } else {
            row.at(&library.site)
        };
        if let Some(reach) = reach.filter(|reach| holdings.contains_key(&reach.image) || asked.contains(&tag))
        {
            let release = if with_releases { releases::of(txn, &tag, &reach)? } else { None };
            pointers.insert(tag, Pointer { image: reach.image, set_at: reach.set_at, release });
        }
    }
    Ok(pointers)
}

/// How the daemons that a move reaches have taken it.
#[derive(Default)]
pub(crate) struct Reception {
    /// Those, live or not, that have yet to hear of it, and hold something that the tag has named.
    pub(crate) behind: Vec<LibraryRow>,
    pub(crate) refused: BTreeMap<SiteName, Refusal>,
}

/// The tag's whole history counts, since a site that was down for several moves may link to any image of it.
pub(crate) fn reception(txn: &mut Transaction, moved: &TagMove, revision: u64) -> Result<Reception> {
    let (mut reception, mut unaware) = (Reception::default(), Vec::new());
    for mut library in
        sites::all(txn)?.into_iter().filter(|library| moved.sites.allow(library.name.site.as_str()))
    {
        if library.daemon.as_ref().is_some_and(|daemon| daemon.tags_revision < revision) {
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
