//! Begins the transfers that bring sites what they should have, and notes how those end.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Duration,
};

use blockferry_common::net::Access;
use blockferry_model::{
    delivery::{Destination, Order, Route},
    failure::{Kind, Result},
    hello::Hello,
    ids::{ImageId, LibraryId, TransferId},
    names::SiteName,
    report::Report,
    time::Timestamp,
};

use super::{
    fleet,
    handle::Catalog,
    orders, rollout_rows, rollouts,
    rows::{Enlisted, Errands, Spreading, State, Transfer},
    sites,
    transaction::Transaction,
};
use crate::fleet::{
    Errand, Sites,
    rollout::Rollout,
    schedule::{self, Wish},
};

/// For so long, the command that has begun a roll-out may be about to send its image to a first site.
const SEEDING_BEGINS_WITHIN: Duration = Duration::from_secs(3);

#[derive(Default)]
pub(crate) struct Round {
    /// The roll-outs that have taken a step, as they are now.
    pub(crate) stepped: Vec<Rollout>,
    /// Something is under way that the next round may find further on.
    pub(crate) is_busy: bool,
}

/// Looks at the whole fleet, and then makes each change as a step of its own, which is dropped if another tracker came first.
pub(crate) fn conduct(catalog: &Catalog) -> Result<Round> {
    let seen = catalog.read(|txn| {
        let rollouts = rollout_rows::under_way(txn)?;
        let is_owed = !(txn.first::<Enlisted>(1)?.is_empty() && txn.first::<Errands>(1)?.is_empty());
        let is_followed = txn.all::<Report>()?.iter().any(|(_, report)| !report.follows.is_empty());
        let has_work = is_owed || is_followed || !rollouts.is_empty();
        let transfers = |txn: &mut Transaction| Result::<_>::Ok(BTreeMap::from_iter(txn.all::<Transfer>()?));
        has_work
            .then(|| Ok((fleet::gather(txn)?, rollouts, transfers(txn)?, txn.get::<Spreading>(&())?)))
            .transpose()
    })?;
    let Some((sites, rollouts, transfers, spreading)) = seen else { return Ok(Round::default()) };
    let (now, mut stepped) = (Timestamp::now(), Vec::new());
    for rollout in &rollouts {
        stepped.extend(
            rollout
                .next(&sites, now)
                .map(|step| rollouts::step(catalog, rollout, step, &sites))
                .transpose()?
                .flatten(),
        );
    }
    if !stepped.is_empty() {
        return Ok(Round { stepped, is_busy: true });
    }

    let wishes = schedule::wishes(&sites, &rollouts);
    let wished = BTreeSet::from_iter(wishes.iter().map(|wish| (&wish.site, wish.image)));
    for (name, (&image, errand)) in
        sites.iter().flat_map(|(name, site)| site.errands.iter().map(move |errand| (name, errand)))
    {
        let failure = match errand.transfer.map(|id| transfers.get(&id).map(|transfer| &transfer.state)) {
            Some(Some(State::Running(_))) => continue,
            Some(Some(State::Failed(failure))) => Some(failure.clone()),
            Some(_) => Some(Kind::Interrupted.because("its transfer was lost")),
            None if wished.contains(&(name, image)) => continue,
            None => None,
        };
        change(catalog, name, image, Some(errand), |_| {
            let mut errand = errand.clone();
            Ok(failure.clone().map(|failure| errand.fail(failure, now)).map(|()| errand))
        })?;
    }
    let Spreading(before) = spreading.unwrap_or_default();
    let mut origins = before.clone();
    let unseeded = awaiting_seeds(&sites, &rollouts, &transfers);
    let due = Vec::from_iter(wishes.iter().filter(|wish| !unseeded.contains(&wish.image)).cloned());
    let begun = schedule::assign(&sites, &due, &mut origins, now);
    if origins != before {
        catalog.write(|txn| {
            txn.put(&(), &Spreading(origins.clone()));
            Ok(())
        })?;
    }
    for (wish, source) in begun {
        let access = wish.rollout.and_then(|index| rollouts[index].access.clone());
        begin(catalog, wish, source, sites[&wish.site].errands.get(&wish.image), &access)?;
    }
    let is_moving = |rollout: &Rollout| rollout.state.stage.goes_forward() && !rollout.awaits_approval();
    Ok(Round {
        stepped,
        is_busy: rollouts.iter().any(is_moving) || wishes.iter().any(|wish| sites[&wish.site].is_live),
    })
}

/// The images that no live site has, but that a roll-out's command is sending to one. Errands for them could only fail.
fn awaiting_seeds(
    sites: &Sites,
    rollouts: &[Rollout],
    transfers: &BTreeMap<TransferId, Transfer>,
) -> BTreeSet<ImageId> {
    // A transfer that is done is remembered for some seconds, in which the next disk's begins.
    let pushes =
        transfers.values().filter(|push| !push.pushers.is_empty() && !matches!(push.state, State::Failed(_)));
    let pushed = BTreeSet::from_iter(pushes.map(|push| push.order.image));
    let is_seeded = |rollout: &&Rollout| {
        !(rollout.began + SEEDING_BEGINS_WITHIN).has_passed()
            || rollout.parts.iter().any(|part| pushed.contains(&part.image))
    };
    let images = rollouts.iter().filter(is_seeded).flat_map(|rollout| &rollout.parts).map(|part| part.image);
    images.filter(|&image| !sites.values().any(|site| site.is_live && site.holds(image))).collect()
}

/// It counts against the quota of whoever began the roll-out, but outlives their credentials, which may be a job's.
fn begin(
    catalog: &Catalog,
    wish: &Wish,
    source: Option<&SiteName>,
    seen: Option<&Errand>,
    payer: &Access,
) -> Result<()> {
    let Wish { site, image, stage, .. } = wish;
    let (order, route) = (
        Order { stage: *stage, ..Order::of(*image) },
        Route { caller: None, destination: Destination::Site(site.clone()) },
    );
    let errand = Errand { source: source.cloned(), ..seen.cloned().unwrap_or_default() };
    let begun = change(catalog, site, *image, seen, |txn| {
        let (id, mut transfer, _) = orders::begin(txn, payer, &Hello::ours(), order, &route, site)?;
        transfer.askers.clear();
        txn.put(&id, &transfer);
        Ok(Some(Errand { transfer: Some(id), ..errand.clone() }))
    });
    begun.or_else(|failure| {
        let mut errand = errand.clone();
        errand.fail(failure, Timestamp::now());
        change(catalog, site, *image, seen, |_| Ok(Some(errand.clone())))
    })
}

/// Replaces or ends an errand, unless it is no longer as it was `seen`.
fn change(
    catalog: &Catalog,
    site: &SiteName,
    image: ImageId,
    seen: Option<&Errand>,
    make: impl Fn(&mut Transaction) -> Result<Option<Errand>>,
) -> Result<()> {
    catalog.write(|txn| {
        txn.volatile();
        let Some(library) = sites::get(txn, site)? else { return Ok(()) };
        if of(txn, library.name.id, image)?.as_ref() != seen {
            return Ok(());
        }
        let errand = make(txn)?;
        set(txn, library.name.id, image, errand)
    })
}

pub(super) fn of(txn: &mut Transaction, library: LibraryId, image: ImageId) -> Result<Option<Errand>> {
    Ok(txn.get::<Errands>(&library)?.and_then(|mut errands| errands.0.remove(&image)))
}

pub(super) fn is_running(txn: &mut Transaction, library: LibraryId, image: ImageId) -> Result<bool> {
    Ok(of(txn, library, image)?.is_some_and(|errand| errand.transfer.is_some()))
}

fn set(txn: &mut Transaction, library: LibraryId, image: ImageId, errand: Option<Errand>) -> Result<()> {
    let Errands(mut errands) = txn.get(&library)?.unwrap_or_default();
    errands.remove(&image);
    errands.extend(errand.map(|errand| (image, errand)));
    if errands.is_empty() {
        txn.delete::<Errands>(&library)
    } else {
        txn.put(&library, &Errands(errands))
    }
    Ok(())
}

/// Anyone's transfer that has made the image available ends the errand for it, but an export's has run no hook.
pub(super) fn note_success(txn: &mut Transaction, id: TransferId, transfer: &Transfer) -> Result<()> {
    let (library, Order { image, stage, .. }) = (transfer.destination.id, transfer.order);
    match of(txn, library, image)? {
        Some(errand) if !stage && !transfer.is_on_demand() || errand.transfer == Some(id) => {
            set(txn, library, image, None)
        }
        _ => Ok(()),
    }
}
