//! Moves of a tag at sites that are named. Those converge on the image, and no other site notices.

use std::collections::BTreeSet;

use blockferry_model::{
    failure::{Kind, Result},
    ids::ImageId,
    names::{Patterns, SiteName, TagName},
    tag::{TagMove, rollback_at},
};

use super::{
    rows::{Enlisted, Reach, TagRow},
    tag_rows,
    transaction::Transaction,
};

/// The image that a rollback at these sites names, which must be the same for all.
pub(super) fn earlier(txn: &mut Transaction, tag: &TagName, sites: &[SiteName]) -> Result<ImageId> {
    let history = tag_rows::history(txn, tag)?;
    let earlier = |site| {
        let image = rollback_at(&history, site);
        image.ok_or_else(|| {
            Kind::NotFound.because(format!("{tag} has named no earlier image at {site} to roll back to"))
        })
    };
    let images = sites.iter().map(earlier).collect::<Result<BTreeSet<_>>>()?;
    let differ = || {
        Kind::Conflict
            .because(format!("{tag} named different images at those sites before; roll each back by itself"))
    };
    images.first().copied().filter(|_| images.len() == 1).ok_or_else(differ)
}

/// Takes the move's sites out of the earlier reaches, so that there are never more of those than sites.
pub(super) fn record(
    txn: &mut Transaction,
    moved: &TagMove,
    request: &str,
    sites: &[SiteName],
) -> Result<()> {
    let (TagMove { tag, to, release, .. }, named) = (moved, Patterns::naming(sites));
    let before = txn.get::<TagRow>(tag)?;
    let keep = |reach: Reach| Some(Reach { sites: reach.sites.without(&named)?, ..reach });
    let mut reaches = Vec::from_iter(before.iter().flat_map(TagRow::standing).filter_map(keep));
    let mut row = tag_rows::row_or_new(txn, tag, before, *to)?;
    let signed = release.as_ref().map(|_| row.moves);
    tag_rows::append(txn, &mut row, &TagMove { sites: named.clone(), ..moved.clone() }, request);
    row.set_at = moved.at.max(row.set_at);
    row.released = release.iter().map(|release| release.statement.number).fold(row.released, u64::max);
    reaches.push(Reach { sites: named, image: *to, set_at: row.set_at, signed });
    if reaches.iter().all(|reach| reach.image != row.image) {
        row.image = *to;
    }
    txn.put(tag, &TagRow { reaches, ..row });
    for (site, enlisted) in sites.iter().zip(txn.get_many::<Enlisted>(sites)?) {
        let Enlisted(mut enlisted) = enlisted.unwrap_or_default();
        enlisted.insert(tag.clone(), *to);
        txn.put(site, &Enlisted(enlisted));
    }
    Ok(())
}
