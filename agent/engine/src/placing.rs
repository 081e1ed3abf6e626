//! Decides which spans to work on next, so that the disk is busy while blocks arrive.

use blockferry_model::failure::Result;
use rangemap::RangeSet;
use tokio_util::sync::CancellationToken;

use crate::{demands::Demands, fetch::Inflow};

const SPANS_PER_BATCH: usize = 256;
/// Parcels come in no order. So many spans after one that waits may be placed before it.
const SPANS_THAT_OVERTAKE: usize = 4096;
const SPANS_PER_EARLY_COPY: usize = 64;
/// How far reading runs ahead of checking.
const SPANS_PREFETCHED: usize = 2 * SPANS_PER_BATCH;

/// Places each span once its blocks are here, those that wait for none first. Returns those that fail.
pub(crate) async fn place_all(
    inflow: &Inflow<'_>,
    mut spans: Vec<usize>,
    demands: &Demands,
    given_up: &CancellationToken,
) -> Result<Vec<usize>> {
    let (assembly, mut outstanding) = (&inflow.assembly, inflow.outstanding.subscribe());
    let ready = |span, outstanding: &RangeSet<_>| {
        assembly.awaits(span).all(|extent| !outstanding.overlaps(&extent.range()))
    };
    let mut failed = Vec::new();
    spans.sort_by_cached_key(|&span| !ready(span, &outstanding.borrow()));
    // While it waits, it copies the local parts of the last spans first: work on those would delay the end the most.
    let mut copied_from = if assembly.target.image_file().is_some() { spans.len() } else { 0 };
    let (mut placed, mut prefetched, mut is_sorted) = (0, 0, true);
    while let Some(&next) = spans.get(placed).filter(|_| !given_up.is_cancelled()) {
        let count = {
            let now = outstanding.borrow_and_update();
            is_sorted &= !now.has_changed();
            if !is_sorted && !ready(next, &now) {
                let end = spans.len().min(placed + SPANS_THAT_OVERTAKE);
                spans[placed..end].sort_by_cached_key(|&span| !ready(span, &now));
                is_sorted = true;
            }
            spans[placed..].iter().take(SPANS_PER_BATCH).take_while(|&&span| ready(span, &now)).count()
        };
        if count == 0 && copied_from <= placed {
            given_up.run_until_cancelled(outstanding.changed()).await;
            is_sorted = false;
            continue;
        }
        let shared = assembly.clone();
        if count == 0 {
            let first = copied_from.saturating_sub(SPANS_PER_EARLY_COPY).max(placed);
            let batch = spans[first..copied_from].to_vec();
            inflow.workers.run(move || shared.copy_early(&batch)).await?;
            copied_from = first;
            continue;
        }
        let batch = spans[placed..placed + count].to_vec();
        let coming = spans[prefetched..spans.len().min(placed + SPANS_PREFETCHED)].to_vec();
        (placed, prefetched) = (placed + count, prefetched + coming.len());
        let outline = &assembly.outline;
        let bytes: u64 =
            batch.iter().map(|&span| outline.spans()[span].extent.bytes_within(outline.size())).sum();
        let place = move || {
            shared.prefetch(&coming);
            shared.place(&batch)
        };
        failed.extend(inflow.workers.run(place).await?);
        inflow.ledger.checked(bytes);
        demands.spans_have_passed();
    }
    Ok(failed)
}
