//! Readies a plan's target before anything is sent.

use blockferry_host::{durable::parent, fault};
use blockferry_model::{
    block::{Extent, Position},
    failure::{OnFile, Result},
    manifest::Outline,
    plan::Plan,
};
use rangemap::RangeSet;

use super::assembly::{Assembly, Origins};
use crate::library::{Holders, Incoming, Library};

/// Opens the target, makes sure that the rest will fit, and says which blocks are still to come.
pub(super) fn prepare(
    library: &Library,
    plan: &Plan,
    stage: bool,
    holders: Holders,
    incoming: &Incoming,
) -> Result<(Assembly, RangeSet<Position>)> {
    let (outline, missing): (_, RangeSet<_>) =
        (Outline::claimed(plan.image, plan.size, &plan.spans)?, plan.missing().map(Extent::range).collect());
    let target =
        if stage { incoming.cluster_image(library, &missing)? } else { incoming.image(library, &outline)? };
    let outstanding = target.outstanding(&missing)?;
    let origins = Origins {
        local: holders.resolve(plan.reused.iter().copied())?,
        holders,
        arriving: plan.arriving.clone(),
    };
    let assembly = Assembly::new(outline, origins, target, &library.scratch())?;

    // Shared storage counts as allocated. The manifest and the file system's own records take about 1%.
    let content = if stage { plan.missing_bytes() } else { plan.data() };
    let needed = content.saturating_sub(assembly.target.allocated()?) + plan.data() / 100;
    library.ensure_room(parent(assembly.target.path()), needed)?;
    fault::point("receive.planned").on("write", assembly.target.path())?;
    Ok((assembly, outstanding))
}
