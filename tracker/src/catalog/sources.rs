//! Chooses the libraries that may send for a transfer, and says why if they are not enough.

use std::collections::BTreeSet;

use blockferry_model::{
    address::Address,
    block::bytes_in,
    failure::{Failure, Kind, Result},
    ids::texts,
    plan::Exclusions,
    units::size,
};
use blockferry_planner::matrix::{ImageNumber, ImageSet};

use super::{
    errands, holdings,
    rows::{ImageRow, LibraryRow, Transfer},
    sites,
    transaction::Transaction,
};

/// A library that may send, and the images that it can send from.
pub(super) type Candidate = (LibraryRow, ImageSet);

/// The command that pushes the image, if there is one, or the site that the tracker has picked. Otherwise every live site.
/// Unless it may be `relayed`, one end must be able to dial the other.
pub(super) fn choose(
    txn: &mut Transaction,
    transfer: &Transfer,
    image: ImageNumber,
    exclusions: &Exclusions,
    relayed: bool,
) -> Result<Vec<Candidate>> {
    let usable = |library: &LibraryRow| {
        let id = library.name.id;
        id != transfer.destination.id
            && !exclusions.lost.contains(&id)
            && (relayed || transfer.address.is_some() || library.address().is_some())
    };
    for pusher in
        txn.get_many::<LibraryRow>(transfer.pushers.iter().rev())?.into_iter().flatten().filter(usable)
    {
        if holdings::holds_soundly(txn, pusher.name.id, image)? {
            return Ok(vec![candidate(txn, pusher)?]);
        }
    }
    let picked = errands::of(txn, transfer.destination.id, transfer.order.image)?
        .filter(|_| !transfer.hosted_by_caller)
        .and_then(|errand| errand.transfer.and(errand.source));
    if let Some(picked) = picked.map(|site| sites::get(txn, &site)).transpose()?.flatten() {
        let (picked, mut held) = candidate(txn, picked)?;
        let (is_usable, holds) = (picked.live_daemon().is_some() && usable(&picked), !held.insert(image.0));
        if is_usable && (holds || errands::is_running(txn, picked.name.id, transfer.order.image)?) {
            return Ok(vec![(picked, held)]);
        }
        // All the sites behind it would turn to the same few holders at once. They are given new senders instead.
        if !holds {
            let site = picked.name.site;
            return Err(Kind::Interrupted.because(format!("{site} was to pass the image on, and cannot")));
        }
    }
    let live =
        sites::all(txn)?.into_iter().filter(|library| library.live_daemon().is_some() && usable(library));
    live.map(|library| candidate(txn, library)).collect()
}

fn candidate(txn: &mut Transaction, library: LibraryRow) -> Result<Candidate> {
    let held = holdings::shelf(txn, library.name.id)?.sound;
    Ok((library, held))
}

pub(super) fn explain_shortfall(
    txn: &mut Transaction,
    transfer: &Transfer,
    row: &ImageRow,
    blocks: u64,
    exclusions: &Exclusions,
) -> Result<Failure> {
    let (image, to) = (transfer.order.image, &transfer.destination.site);
    let mut sound = Vec::new();
    for library in txn.require_many::<LibraryRow>(&row.libraries)? {
        if holdings::holds_soundly(txn, library.name.id, row.number)? {
            sound.push(library);
        }
    }
    let names = |libraries: &[&LibraryRow]| {
        texts(libraries.iter().map(|library| &library.name.site).collect::<BTreeSet<_>>()).join(", ")
    };
    let willing: Vec<_> = sound
        .iter()
        .filter(|library| library.live_daemon().is_some() || transfer.pushers.contains(&library.name.id))
        .collect();
    if willing.is_empty() {
        let advice = match names(&Vec::from_iter(&sound)) {
            none if none.is_empty() => "its files have changed or vanished everywhere; add it again".into(),
            sites => format!("run `agent serve` at {sites}, or push it from there"),
        };
        return Ok(Kind::Unreachable.because(format!(
            "no live site holds {} of {image} that {to} lacks; {advice}",
            size(bytes_in(blocks))
        )));
    }
    let mut relays = sites::all(txn)?;
    relays.retain(|relay| {
        let id = relay.name.id;
        relay.address().is_some()
            && id != transfer.destination.id
            && !exclusions.lost.contains(&id)
            && !row.libraries.contains(&id)
    });
    // The site on the tracker's port is best, since both ends are known to reach it.
    let relay = relays.iter().min_by_key(|relay| relay.address() != Some(Address::Tracker));
    let advice = relay.map_or(
        "give one of them an address that the other can reach, with `agent serve --advertise`".into(),
        |relay| {
            format!(
                "stage it through {0} first: `agent push {1} --stage --to {0}`",
                relay.name.site,
                image.short()
            )
        },
    );
    Ok(Kind::Unreachable
        .because(format!("neither {} nor {to} can reach the other; {advice}", names(&willing))))
}
