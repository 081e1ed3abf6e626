//! Ranks the sites that could run an image by what they lack of it.

use std::{cmp::Reverse, collections::BTreeMap};

use blockferry_common::net::Access;
use blockferry_model::{capacity::Capacity, failure::Result, holding::Holding, ids::ImageId};
use blockferry_planner::matrix::ImageNumber;
use blockferry_proto::{NamedImage, PlaceRequest, Placement, placement::Site};

use crate::{
    analysis::placement::Wanted,
    catalog::{
        Transaction, census,
        census::Column,
        holdings, images, libraries, references,
        rows::{LibraryRow, Numbered},
    },
};

pub(super) fn answer(txn: &mut Transaction, access: &Access, request: PlaceRequest) -> Result<Placement> {
    let needs = Capacity::try_from(request.needs.unwrap_or_default())?;
    let image = references::resolve(txn, &request.image)?;
    let column = Column { image, row: images::get(txn, image)? };
    let wanted = Wanted::new(column.row.number, census::weighed_clusters(txn, &column.row)?);

    // Libraries without a daemon can share a name, and one line will do for them all.
    let libraries: BTreeMap<_, _> =
        libraries::representatives(txn)?.into_iter().map(|site| (site.0.name.site.clone(), site)).collect();
    let mut sites = Vec::new();
    for (name, (library, shelf)) in libraries {
        let has_file = shelf.sound.contains(column.row.number.0) && is_available(txn, &library, image)?;
        let disk = needs.disk.saturating_add(if has_file { 0 } else { column.row.data });
        let mut reasons = objections(&library, &Capacity { disk, ..needs.clone() });
        if let Some(identity) = access.as_ref().filter(|identity| !identity.sites.allow(name.as_str())) {
            reasons.push(format!("{} may not push there", identity.name));
        }
        // A plan tries the spans of a suspect holder too.
        let held = shelf.sound | shelf.suspect;
        let closest = wanted.closest(&held);
        let site = Site {
            site: name.to_string(),
            missing: wanted.missing(&held),
            closest: closest.map(|(number, _)| named(txn, number)).transpose()?,
            shared: closest.map_or(0, |(_, shared)| shared),
            free: library.live_daemon().and_then(|daemon| daemon.capacity.clone()).map(Into::into),
            reasons,
        };
        sites.push((has_file, site));
    }
    sites.sort_by_key(|(has_file, site)| {
        (site.missing, !has_file, Reverse(site.free.as_ref().map(|free| (free.cpus, free.memory))))
    });
    let (sites, ruled_out) =
        sites.into_iter().map(|(_, site)| site).partition(|site| site.reasons.is_empty());
    Ok(Placement { image: Some((&column).into()), data: column.row.data, sites, ruled_out })
}

fn is_available(txn: &mut Transaction, library: &LibraryRow, image: ImageId) -> Result<bool> {
    Ok(matches!(holdings::of(txn, library.name.id)?.get(&image), Some(Holding::Available { .. })))
}

fn objections(library: &LibraryRow, needs: &Capacity) -> Vec<String> {
    match library.live_daemon().map(|daemon| &daemon.capacity) {
        Some(Some(free)) => free.shortfalls(needs),
        Some(None) => vec!["has not said what it has free".into()],
        None if library.daemon.is_some() => vec![format!("not live: last seen {}", library.last_seen)],
        None => vec!["runs no daemon".into()],
    }
}

fn named(txn: &mut Transaction, number: ImageNumber) -> Result<NamedImage> {
    let Numbered(image) = txn.require(&number)?;
    Ok((&Column { image, row: images::get(txn, image)? }).into())
}
