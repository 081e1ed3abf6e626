//! Gathers what the planner needs, and leases what a plan names.

use blockferry_common::net::Access;
use blockferry_model::{
    delivery::{Order, Route},
    failure::Result,
    ids::{ImageId, TransferId},
    names::SiteName,
    plan::{Exclusions, Overlap, Plan, Source},
    runs::MAX_LISTED_RUNS,
};
use blockferry_planner::{
    matrix::{BlockSet, ImageNumber, Layout},
    plan as planner,
    plan::{Layouts, Situation},
};

use super::{
    clusters, drafts,
    handle::Catalog,
    holdings, images, manifests,
    manifests::Marks,
    notices::JOBS,
    orders, relays,
    rows::{ImageRow, Numbered, Transfer},
    settling, sources,
    transaction::Transaction,
    transfers,
};

/// What a plan is for.
#[derive(Clone)]
pub(crate) enum Subject {
    Transfer(TransferId),
    /// With the site that pushes go to unless told otherwise.
    Preview(ImageId, Route, SiteName),
}

impl Layouts for Transaction<'_> {
    fn load(&mut self, image: ImageNumber) -> Result<(ImageId, Layout)> {
        Ok((self.require::<Numbered>(&image)?.0, images::layout(self, image)?))
    }
}

/// Whether a plan, or a comparison with the `others`, should wait for drafts to be settled. It asks for that.
pub(crate) fn awaits_manifests(
    catalog: &Catalog,
    access: &Access,
    subject: &Subject,
    others: &[ImageId],
    marks: Marks,
) -> Result<bool> {
    let transfer = |txn: &mut Transaction| match subject {
        Subject::Transfer(id) => transfers::running_to(txn, access, *id),
        Subject::Preview(image, route, site) => orders::propose(txn, access, Order::of(*image), route, site),
    };
    settling::ask_for(catalog, transfer, others, marks)
}

/// Plans a transfer's next attempt, and tells its sources.
pub(crate) fn for_transfer(
    catalog: &Catalog,
    access: &Access,
    id: TransferId,
    exclusions: &Exclusions,
    marks: Marks,
) -> Result<Plan> {
    let mut plan = catalog.read(|txn| {
        let transfer = transfers::running_to(txn, access, id)?;
        make(txn, &transfer, exclusions, true, marks)
    })?;
    plan.attempt = catalog.write(|txn| {
        let mut transfer = transfers::running_to(txn, access, id)?;
        transfer.attempt += 1;
        transfer.sources = plan.sources.iter().map(|source| source.library).collect();
        transfer.leases.entry(transfer.destination.id).or_default().extend(plan.reused.files());
        for source in &plan.sources {
            let holders = source.sends.files().into_iter().chain(source.references.files());
            transfer
                .leases
                .entry(source.library)
                .or_default()
                .extend(holders.chain(source.holds_image.then_some(plan.image)));
        }
        txn.put(&id, &transfer);
        txn.notify(id);
        txn.notify(JOBS);
        Ok(transfer.attempt)
    })?;
    Ok(plan)
}

/// How much of what a transfer must bring each of the `others` has too.
pub(crate) fn overlap(
    catalog: &Catalog,
    access: &Access,
    id: TransferId,
    others: &[ImageId],
) -> Result<Overlap> {
    catalog.read(|txn| {
        let transfer = transfers::running_to(txn, access, id)?;
        let number = images::get(txn, transfer.order.image)?.number;
        let clusters = images::clusters_of(txn, number)?;
        let others = txn.get_many::<ImageRow>(others)?.into_iter().map(|row| Some(row?.number));
        Ok(planner::overlap(
            &clusters,
            &holdings::shelf(txn, transfer.destination.id)?,
            &Vec::from_iter(others),
        ))
    })
}

/// The plan that a transfer would have. A `local` one names no sources.
pub(crate) fn preview(
    catalog: &Catalog,
    access: &Access,
    (image, route): (ImageId, &Route),
    default_site: &SiteName,
    local: bool,
    exclusions: &Exclusions,
    marks: Marks,
) -> Result<Plan> {
    catalog.read(|txn| {
        let transfer = orders::propose(txn, access, Order::of(image), route, default_site)?;
        make(txn, &transfer, exclusions, !local, marks)
    })
}

fn make(
    txn: &mut Transaction,
    transfer: &Transfer,
    exclusions: &Exclusions,
    with_sources: bool,
    marks: Marks,
) -> Result<Plan> {
    let (image, row) = (transfer.order.image, images::get(txn, transfer.order.image)?);
    let stored = drafts::stored_root(row.root, drafts::all(txn)?.get(&image));
    let (spans, layout) = manifests::walk(txn, &stored, marks)?;
    let clusters: Vec<_> = clusters::touching(txn, &BlockSet::of(&layout))?.into_values().collect();
    let mut here = holdings::shelf(txn, transfer.destination.id)?;
    for unusable in txn.get_many::<ImageRow>(&exclusions.unusable)?.into_iter().flatten() {
        here.sound.remove(unusable.number.0);
        here.suspect.remove(unusable.number.0);
    }
    // A suspect holder may fail its seals, and a local plan has no source to fetch those spans from.
    if !with_sources {
        here.suspect.clear();
    }
    let mut relayed = false;
    let (libraries, shelves, steps) = loop {
        let candidates =
            with_sources.then(|| sources::choose(txn, transfer, row.number, exclusions, relayed));
        let (libraries, shelves): (Vec<_>, Vec<_>) = candidates.transpose()?.into_iter().flatten().unzip();
        let situation = Situation {
            image: (row.number, image),
            layout: &layout,
            clusters: &clusters,
            here: &here,
            sources: &shelves,
        };
        let steps = planner::plan(&situation, txn)?;
        // A relay carries every byte twice, so it is the last resort.
        if !with_sources || steps.unsupplied == 0 || relayed || !relays::are_possible(txn, transfer)? {
            break (libraries, shelves, steps);
        }
        relayed = true;
    };
    if with_sources && steps.unsupplied > 0 {
        return Err(sources::explain_shortfall(txn, transfer, &row, steps.unsupplied, exclusions)?);
    }
    let sources = steps.parts.into_iter().map(|part| {
        let library = &libraries[part.source];
        Source {
            library: library.name.id,
            site: library.name.site.clone(),
            address: library.address(),
            holds_image: shelves[part.source].contains(row.number.0),
            sends: part.sends,
            references: part.references,
            dropped: part.dropped,
        }
    });
    let plan = Plan {
        image,
        size: row.root.size,
        checksum: row.checksum,
        description: row.description,
        site: transfer.destination.site.clone(),
        attempt: 0,
        spans,
        reused: steps.reused,
        arriving: steps.arriving,
        sources: sources.collect(),
    };
    plan.within(MAX_LISTED_RUNS)
}
