//! Readies a plan's target before anything is fetched.

use blockferry_host::{durable::parent, fault};
use blockferry_library::{Holders, Incoming, Library};
use blockferry_model::{
    block::{Extent, Position},
    delivery::Order,
    failure::{OnFile, Result},
    manifest::Outline,
    plan::Plan,
};
use rangemap::RangeSet;

use crate::assembly::{Assembly, Ingredients};

/// Proves the plan's spans, opens the target, makes sure that the rest will fit, and says which blocks are to come.
/// A staged image that is not wanted for all its blocks may well be larger than the room.
pub(crate) fn prepare(
    library: &Library,
    plan: &Plan,
    (order, is_for_all): (Order, bool),
    holders: Holders,
    incoming: &Incoming,
) -> Result<(Assembly, RangeSet<Position>)> {
    let outline = Outline::claimed(order.image, plan.size, &plan.spans)?;
    let (partials, missing) = (&library.partials, plan.missing().map(Extent::range).collect());
    let target = if order.stage {
        partials.cluster_image(incoming, &missing)?
    } else {
        partials.image(incoming, &outline)?
    };
    let mut outstanding = target.outstanding(&missing)?;
    if let Some(other) = partials.left_by(incoming, !order.stage) {
        outstanding = target.take_from(&other, outstanding)?;
    }
    let ingredients = Ingredients {
        local: holders.resolve(plan.reused.iter().copied())?,
        holders,
        arriving: plan.arriving.clone(),
    };
    let assembly = Assembly::new(outline, ingredients, target, &library.manifests.scratch())?;

    // Shared storage counts as allocated. The manifest and the file system's own records take about 1%.
    let content = if order.stage { plan.missing_bytes() * u64::from(is_for_all) } else { plan.data() };
    let needed = content.saturating_sub(assembly.target.allocated()?) + plan.data() / 100;
    library.directory.ensure_room(parent(assembly.target.path()), needed)?;
    fault::point("receive.planned").on("write", assembly.target.path())?;
    Ok((assembly, outstanding))
}
