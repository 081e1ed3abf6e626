//! Assemblies that need no other site: building a reconstitutable image, and keeping what a staged one needs.

use std::{collections::BTreeSet, sync::Arc};

use blockferry_model::{
    block::{Extent, Position},
    delivery::Order,
    failure::{Kind, Result},
    holding::Holding,
    ids::ImageId,
    plan::{Exclusions, Plan},
    runs::{Place, Run, Runs},
    units::size,
};
use rangemap::RangeSet;

use super::{
    Ledger,
    assembly::{Assembly, Origins},
    attempt::Attempt,
    claim,
};
use crate::{
    agent::Agent,
    library::{Holders, Library, Lock, Recipe, Stored},
};

/// A plan that reads an image from local files alone. One that the library holds needs no tracker for it.
pub(crate) async fn local_plan(agent: &Agent, image: ImageId) -> Result<(Plan, Holders)> {
    let plan = match agent.with_library(move |library| own_plan(library, image)).await? {
        Some(plan) => plan,
        None => {
            agent.sync().await?;
            agent.tracker.preview(image, &agent.route_here(), true, &Exclusions::default()).await?
        }
    };
    if !plan.arriving.is_empty() {
        let (site, missing) = (&plan.site, size(plan.missing_bytes()));
        return Err(Kind::NotFound.because(format!(
            "{site} lacks {missing} of {image}; fetch it with `agent pull {}`",
            image.short()
        )));
    }
    let files = plan.reused.files();
    Ok((plan, agent.with_library(move |library| Holders::open(library, files)).await?))
}

fn own_plan(library: &Library, image: ImageId) -> Result<Option<Plan>> {
    let writable = library.is_writable();
    if writable {
        library.detach(image)?;
    }
    let Some(record) = library.record(image)? else { return Ok(None) };
    // A read-only library cannot note that a suspect file is sound, as all are in a copy. The seals decide.
    if writable && !library.holding_of(&record).is_sound() {
        return Ok(None);
    }
    let manifest = library.manifest(image)?;
    let (outline, checksum) = (manifest.outline()?, manifest.checksum());
    let itself = |extent: Extent| Run::new(extent, Place { file: image, position: extent.start });
    Ok(Some(Plan {
        image,
        size: outline.size(),
        checksum,
        description: record.description,
        site: library.name().site.clone(),
        attempt: 0,
        reused: outline.spans().iter().map(|span| itself(span.extent)).collect(),
        spans: outline.spans().into(),
        arriving: Runs::default(),
        sources: Vec::new(),
    }))
}

/// Makes a reconstitutable image available. The tracker has yet to be told.
pub(crate) async fn reconstitute(agent: &Agent, image: ImageId) -> Result<()> {
    let is_in_place =
        move |library: &Library| Ok(!library.is_writable() && library.usable_file(image)?.is_some());
    if agent.with_library(is_in_place).await? {
        return Ok(());
    }
    let incoming = claim(agent, image).await?;
    let build = async {
        let (plan, holders) = local_plan(agent, image).await?;
        if let Some(Holding::Available { .. }) =
            agent.with_library(move |library| library.holding(image)).await?
        {
            return Ok(());
        }
        let order = Order { image, stage: false, limit: None, compression: None };
        let ledger = &Arc::new(Ledger::default());
        Attempt { agent, transfer: None, order, plan: plan.into(), ledger, first: true }
            .run(holders, &incoming)
            .await
            .map(drop)
    };
    let result = build.await;
    incoming.release();
    result
}

/// Gives a staged image a recipe that reads none of the `leaving` images, and checks it. `plan` says what the
/// images that stay can supply; the rest is kept as a new cluster image.
pub(crate) fn rescue(
    library: &Library,
    plan: &Plan,
    leaving: &BTreeSet<ImageId>,
    removal: &Lock,
) -> Result<()> {
    let (image, mut holders) = (plan.image, Holders::default());
    let manifest = library.manifest(image)?;
    let (outline, checksum) = (manifest.outline()?, manifest.checksum());
    plan.reused
        .files()
        .into_iter()
        .chain([image])
        .try_for_each(|holder| holders.add(library, holder, removal))?;
    // An image that has a file of its own as well can simply stop being staged.
    let Some(old) = holders.staged_recipe(image) else { return library.unstage(image) };
    let (lost, kept): (Vec<Run<_>>, _) =
        old.iter().partition(|run| matches!(run.from.file, Stored::Image(file) if leaving.contains(&file)));
    let replacements = holders.resolve(lost.iter().flat_map(|run| plan.reused.within(run.extent())))?;
    let local: Recipe = kept.into_iter().chain(replacements.iter().copied()).collect();
    let arriving: Runs = lost.iter().flat_map(|run| plan.arriving.within(run.extent())).collect();
    let missing: RangeSet<Position> =
        arriving.iter().map(|run| run.from.position.extent(run.distinct()).range()).collect();

    let target = library.new_cluster_image(&missing, removal)?;
    let origins = Origins { holders: holders.clone(), local, arriving };
    let assembly = Assembly::new(outline, origins, target, &library.scratch())?;
    let keep = |extent: Extent| {
        extent
            .split(256)
            .try_for_each(|part| assembly.target.write(part.start, &holders.read_new(&old, part)?))
    };
    missing.iter().try_for_each(|range| keep(range.clone().into()))?;
    // Where fingerprints collide, only the old recipe has the right bytes.
    let failed = assembly.place(&Vec::from_iter(0..assembly.outline.spans().len()))?;
    for extent in failed.iter().map(|&span| assembly.outline.spans()[span].extent) {
        assembly.target.prepare_repair(extent);
        keep(extent)?;
    }
    if !assembly.place_repaired(&failed)?.is_empty() {
        return Err(Kind::Verification.because(format!(
            "the staged image {image} no longer matches its seals; `agent verify` withdraws it"
        )));
    }
    let proven = assembly.prove(checksum)?;
    library.restage(image, &holders, &proven.target, &proven.recipe)
}
