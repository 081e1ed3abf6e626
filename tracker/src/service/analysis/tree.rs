//! The cladogram, and the overlays that follow from it.

use blockferry_model::failure::{Result, ensure};
use blockferry_proto::{
    GetTreeRequest, OverlayPlan, PlanOverlaysRequest, Tree, overlay_plan::Overlay, tree::Join,
};

use crate::{
    analysis::{
        overlap::Pairs,
        tree,
        tree::{Alignment, Outline},
    },
    catalog::{Transaction, census},
};

fn unrelated(given: Option<f64>) -> Result<f64> {
    ensure(given.is_none_or(|share| (0.0..=1.0).contains(&share)), "`unrelated` is not a share from 0 to 1")?;
    Ok(given.unwrap_or(tree::UNRELATED))
}

pub(super) fn joins(txn: &mut Transaction, request: &GetTreeRequest) -> Result<Tree> {
    let (unrelated, columns) = (unrelated(request.unrelated)?, census::chosen_columns(txn, &request.images)?);
    let joins = match request.by_content {
        true => tree::by_content(&Pairs::of(columns.len(), &census::take(txn, &columns)?.shares), unrelated),
        false => tree::by_offset(&census::alignment(txn, &columns)?, unrelated),
    };
    let message = |tree::Join { closest: [first, second], distance }| Join {
        first: first as u32,
        second: second as u32,
        differing: distance.differing,
        either: distance.either,
    };
    Ok(Tree {
        images: columns.iter().map(Into::into).collect(),
        joins: joins.into_iter().map(message).collect(),
    })
}

pub(super) fn overlays(txn: &mut Transaction, request: &PlanOverlaysRequest) -> Result<OverlayPlan> {
    let (unrelated, columns) = (unrelated(request.unrelated)?, census::chosen_columns(txn, &request.images)?);
    let (outlines, nothing) = (census::outlines(txn, &columns)?, Outline::default());
    let overlays = tree::overlays(&Alignment::of(&outlines), unrelated, request.max_depth as usize);
    let message = |(image, parent): (usize, Option<usize>)| {
        let (outline, size) = (&outlines[image], columns[image].row.root.size);
        Overlay {
            image: Some((&columns[image]).into()),
            parent: parent.map(|parent| columns[parent].image.to_string()),
            size,
            planned: Some(outline.footprint(size, parent.map_or(&nothing, |parent| &outlines[parent]))),
            alone: Some(outline.footprint(size, &nothing)),
        }
    };
    Ok(OverlayPlan { overlays: overlays.into_iter().map(message).collect() })
}
