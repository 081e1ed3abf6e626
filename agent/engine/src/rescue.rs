//! Keeps what a staged image needs of images that are about to be removed.

use std::collections::BTreeSet;

use blockferry_library::{Gathered, Holders, Library, Lock, Recipe, Stored};
use blockferry_model::{
    block::{Blocks, Extent, Position},
    failure::{Kind, Result},
    ids::ImageId,
    plan::Plan,
    runs::{Run, Runs},
};
use rangemap::RangeSet;

use crate::assembly::{Assembly, Ingredients};

/// Gives a staged image a recipe that reads none of the `leaving` images, and checks it. `plan` says what the
/// images that stay can supply; the rest is kept as a new cluster image.
pub fn rescue(library: &Library, plan: &Plan, leaving: &BTreeSet<ImageId>, removal: &Lock) -> Result<()> {
    let (image, mut holders) = (plan.image, Holders::default());
    let manifest = library.manifests.open(image)?;
    let (outline, checksum) = (manifest.outline()?, manifest.checksum());
    plan.reused
        .files()
        .into_iter()
        .chain([image])
        .try_for_each(|holder| library.lender.add(&mut holders, holder, removal))?;
    // An image that has a file of its own as well can simply stop being staged.
    let Some(old) = holders.staged_recipe(image) else { return library.publication.unstage(image) };
    let (lost, kept): (Vec<Run<_>>, _) =
        old.iter().partition(|run| matches!(run.from.file, Stored::Image(file) if leaving.contains(&file)));
    let replacements = holders.resolve(lost.iter().flat_map(|run| plan.reused.within(run.extent())))?;
    let local: Recipe = kept.into_iter().chain(replacements.iter().copied()).collect();
    let arriving: Runs = lost.iter().flat_map(|run| plan.arriving.within(run.extent())).collect();
    let missing: RangeSet<Position> =
        arriving.iter().map(|run| run.from.position.extent(run.distinct()).range()).collect();

    let target = library.partials.new_cluster_image(&missing, removal)?;
    let ingredients = Ingredients { holders: holders.clone(), local, arriving };
    let assembly = Assembly::new(outline, ingredients, target, &library.manifests.scratch())?;
    let old = Gathered { holders: holders.clone(), recipe: old };
    let keep = |extent: Extent| {
        extent.split(256).try_for_each(|part| assembly.target.write(part.start, &old.read_new(part)?))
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
    assembly.prove(checksum)?;
    library.publication.restage(image, &holders, &assembly.target, &assembly.recipe().unwrap_or_default())
}
