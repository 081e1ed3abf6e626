//! Gathers the sites as they are, and says how each stands with each tag.

use std::collections::{BTreeMap, BTreeSet};

use blockferry_model::{
    failure::Result,
    holding::Holdings,
    ids::ImageId,
    names::{SiteName, TagName},
    report::{Report, UnfinishedHook},
    tag::TagMove,
};
use blockferry_proto::{NamedImage, Posting};

use super::{
    rows::{Enlisted, Errands, HoldingsRow, ImageRow, LibraryRow, TagRow},
    sites, tag_rows,
    transaction::Transaction,
};
use crate::fleet::{Site, Sites};

pub(crate) fn gather(txn: &mut Transaction) -> Result<Sites> {
    let (libraries, tags) = (sites::all(txn)?, txn.all::<TagRow>()?);
    let holdings = txn.get_many::<HoldingsRow>(libraries.iter().map(|library| &library.name.id))?;
    some(
        txn,
        libraries.into_iter().zip(holdings.into_iter().map(|row| row.unwrap_or_default().0)).collect(),
        &tags,
    )
}

pub(super) fn some(
    txn: &mut Transaction,
    libraries: Vec<(LibraryRow, Holdings)>,
    tags: &[(TagName, TagRow)],
) -> Result<Sites> {
    let (ids, names): (Vec<_>, Vec<_>) =
        libraries.iter().map(|(library, _)| (library.name.id, library.name.site.clone())).unzip();
    let (reports, errands, enlisted) =
        (txn.get_many::<Report>(&ids)?, txn.get_many::<Errands>(&ids)?, txn.get_many::<Enlisted>(&names)?);
    let followed = reports.iter().flatten().flat_map(|report| &report.follows);
    let concerned =
        BTreeSet::from_iter(followed.chain(enlisted.iter().flatten().flat_map(|row| row.0.keys())).cloned());
    let tags = tags.iter().filter(|(tag, _)| concerned.contains(tag));
    let named = BTreeMap::from_iter(tags.map(|(tag, row)| (tag, row.images_at(names.iter()))));
    let mut sites = Sites::new();
    for ((library, holdings), (report, (errands, enlisted))) in
        libraries.into_iter().zip(reports.into_iter().zip(errands.into_iter().zip(enlisted)))
    {
        let (Enlisted(enlisted), daemon) = (enlisted.unwrap_or_default(), library.daemon.as_ref());
        let mut site = Site {
            is_live: library.live_daemon().is_some(),
            is_dialable: library.address().is_some(),
            last_seen: library.last_seen,
            labels: daemon
                .and_then(|daemon| daemon.capacity.clone())
                .map(|capacity| capacity.labels)
                .unwrap_or_default(),
            tags_revision: daemon.map_or(0, |daemon| daemon.tags_revision),
            errands: errands.unwrap_or_default().0,
            refusals: library.refusals,
            converges_on: BTreeMap::new(),
            holdings,
            report,
        };
        for tag in site
            .report
            .iter()
            .flat_map(|report| &report.follows)
            .chain(enlisted.keys())
            .cloned()
            .collect::<Vec<_>>()
        {
            let follows = site.report.as_ref().is_some_and(|report| report.follows.contains(&tag));
            let image = named.get(&tag).and_then(|images| images.get(&library.name.site));
            if let Some(&image) =
                image.filter(|&image| follows || !site.ignores(&tag) && enlisted.get(&tag) == Some(image))
            {
                site.converges_on.insert(tag, image);
            }
        }
        sites.insert(library.name.site, site);
    }
    Ok(sites)
}

pub(crate) fn named(txn: &mut Transaction, image: ImageId) -> Result<NamedImage> {
    Ok(NamedImage::of(image, txn.get::<ImageRow>(&image)?.as_ref().and_then(|row| row.description.name())))
}

/// Each tag at each site that has a link for it, or should have.
pub(crate) fn postings(txn: &mut Transaction, only: Option<&TagName>) -> Result<Vec<Posting>> {
    let (sites, rows, mut postings) = (gather(txn)?, BTreeMap::from_iter(txn.all::<TagRow>()?), Vec::new());
    let reported = sites
        .values()
        .flat_map(|site| &site.report)
        .flat_map(|report| report.links.keys().chain(&report.follows));
    let mut names = BTreeMap::new();
    for tag in BTreeSet::from_iter(rows.keys().chain(reported))
        .into_iter()
        .filter(|tag| only.is_none_or(|only| only == *tag))
    {
        let wanted = rows.get(tag).map(|row| row.images_at(sites.keys())).unwrap_or_default();
        let last = rows.get(tag).and_then(|row| Some((tag.clone(), row.moves.checked_sub(1)?)));
        let replaced =
            last.map(|key| txn.get::<TagMove>(&key)).transpose()?.flatten().and_then(|moved| moved.from);
        for (name, site) in &sites {
            let (wanted, report) =
                (wanted.get(name).copied().filter(|_| !site.ignores(tag)), site.report.as_ref());
            let linked = report.and_then(|report| report.links.get(tag)).copied();
            // A site that has lost its link to a plain move is the one to know of.
            let earlier = rows.get(tag).and_then(|row| row.earlier.last()).into_iter().chain(&replaced);
            let has_held = wanted.is_some()
                && wanted.iter().chain(earlier).any(|image| site.holdings.contains_key(image));
            if linked.is_none()
                && !has_held
                && !site.converges_on.contains_key(tag)
                && report.is_none_or(|report| !report.follows.contains(tag))
            {
                continue;
            }
            for image in wanted.into_iter().chain(linked) {
                if let std::collections::btree_map::Entry::Vacant(entry) = names.entry(image) {
                    entry.insert(named(txn, image)?);
                }
            }
            let [shown_wanted, linked] =
                [wanted, linked].map(|image| image.map(|image| names[&image].clone()));
            let (reported, why) = (report.map(|_| site.last_seen.0), why(name, site, tag, wanted));
            postings.push(Posting {
                tag: tag.to_string(),
                site: name.to_string(),
                wanted: shown_wanted,
                linked,
                reported,
                live: site.is_live,
                why,
            });
        }
    }
    match only {
        Some(tag) if postings.is_empty() && !rows.contains_key(tag) => Err(tag_rows::unknown(tag)),
        _ => Ok(postings),
    }
}

fn why(name: &SiteName, site: &Site, tag: &TagName, wanted: Option<ImageId>) -> Option<String> {
    let Some(image) = wanted else {
        return Some(
            if site.ignores(tag) { "it follows other tags" } else { "the tag names nothing there" }.into(),
        );
    };
    let lack = site.lack_of_link(tag, image, 0);
    if lack.is_some()
        && !site.is_ready_for(image)
        && !site.converges_on.contains_key(tag)
        && !site.refusals.contains_key(tag)
    {
        return Some(format!(
            "the image is not available there; run `agent push {tag} --to {name}`, or start it with --follow"
        ));
    }
    lack.map(|lack| lack.words)
        .or_else(|| site.report.is_none().then(|| "its release does not report its links".into()))
}

pub(crate) fn hooks_for(txn: &mut Transaction, image: ImageId) -> Result<Vec<(SiteName, UnfinishedHook)>> {
    let mut hooks = Vec::new();
    for (library, Report { hooks: all, .. }) in txn.all::<Report>()? {
        for hook in all.into_iter().filter(|hook| hook.image == image) {
            hooks.extend(txn.get::<LibraryRow>(&library)?.map(|library| (library.name.site, hook)));
        }
    }
    Ok(hooks)
}
