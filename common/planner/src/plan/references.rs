//! Chooses the blocks that the missing ones are likely to resemble: those that the nearest images at the
//! destination have and the new one dropped, and the new image's own reused blocks.

use std::{cmp::Reverse, ops::Range};

use blockferry_model::{
    block::Position,
    failure::Result,
    ids::ImageId,
    runs::{Place, Runs},
};
use rangemap::RangeSet;

use super::{Choice, Loaded, Part, Situation, Supplier};
use crate::matrix::{ImageNumber, clip, ids_of};

const NEAREST: usize = 3;
/// Blocks worth reading for each missing one, of each kind. It keeps a small change cheap in a large image.
const BUDGET: u64 = 16;

pub(super) fn choose(
    situation: &Situation,
    choice: &Choice,
    reused: &Runs,
    part: &mut Part,
    layouts: &mut Loaded,
) -> Result<()> {
    let (held, sent) = (&situation.sources[part.source], part.sends.blocks());
    if sent == 0 {
        return Ok(());
    }
    let changes: Vec<_> = part.sends.iter().map(|run| run.at.0..run.extent().end().0).collect();
    let mut seen: RangeSet<u64> = situation.layout.iter().map(ids_of).collect();
    let mut budget = BUDGET * sent;
    for base in bases(situation, choice, sent) {
        let (image, layout) = layouts.get(base)?;
        let mut dropped = RangeSet::new();
        for run in layout.iter() {
            let position = |id: u64| run.at.0 + (id - run.from.0);
            dropped.extend(seen.gaps(&ids_of(run)).map(|ids| position(ids.start)..position(ids.end)));
            seen.insert(ids_of(run));
        }
        let list = if held.contains(base.0) { &mut part.references } else { &mut part.dropped };
        budget -= append(list, *image, &nearest(&dropped, &changes, budget));
    }
    if held.contains(situation.image.0.0) {
        // Each block once, and only where the destination too can read it as part of this image.
        let (mut seen, mut own) = (RangeSet::new(), RangeSet::new());
        for run in reused.iter().flat_map(|reused| situation.layout.within(reused.extent())) {
            let position = |id: u64| run.at.0 + (id - run.from.0);
            own.extend(seen.gaps(&ids_of(&run)).map(|ids| position(ids.start)..position(ids.end)));
            seen.insert(ids_of(&run));
        }
        append(&mut part.references, situation.image.1, &nearest(&own, &changes, BUDGET * sent));
    }
    Ok(())
}

/// The sound holders that supply the most. Where they share little, as when a partition has moved off
/// the block size, the destination's latest image too.
fn bases(situation: &Situation, choice: &Choice, sent: u64) -> Vec<ImageNumber> {
    let sound = &situation.here.sound;
    let holders = choice
        .blocks
        .keys()
        .filter(|(supplier, holder)| *supplier == Supplier::Destination && sound.contains(holder.0));
    let mut bases: Vec<_> = holders.map(|&(_, holder)| holder).collect();
    bases.sort_by_key(|&holder| Reverse(choice.shared_with(holder)));
    bases.truncate(NEAREST);
    if bases.first().is_none_or(|&nearest| choice.shared_with(nearest) < sent) {
        bases.extend(sound.max().map(ImageNumber).filter(|latest| !bases.contains(latest)));
    }
    bases
}

/// At most `budget` of these positions: all, or those nearest to the changes, or failing that the first.
fn nearest(positions: &RangeSet<u64>, changes: &[Range<u64>], budget: u64) -> Vec<Range<u64>> {
    let within = |distance: u64| -> Vec<_> {
        let windows: RangeSet<_> = changes
            .iter()
            .map(|change| change.start.saturating_sub(distance)..change.end + distance)
            .collect();
        windows
            .iter()
            .flat_map(|window| positions.overlapping(window).map(|found| clip(found, window)))
            .collect()
    };
    let blocks = |ranges: &[Range<u64>]| ranges.iter().map(|range| range.end - range.start).sum::<u64>();
    let all: Vec<_> = positions.iter().cloned().collect();
    let enough = |ranges: &Vec<_>| blocks(ranges) >= budget;
    let mut chosen = if enough(&all) {
        (0..40).step_by(2).map(|power| within(1 << power)).find(enough).unwrap_or(all)
    } else {
        all
    };
    let mut left = budget;
    chosen.retain_mut(|range| {
        range.end = range.end.min(range.start + left);
        left -= range.end - range.start;
        !range.is_empty()
    });
    chosen
}

fn append(list: &mut Runs, image: ImageId, positions: &[Range<u64>]) -> u64 {
    let append = |range: &Range<u64>| {
        list.append(Place { file: image, position: Position(range.start) }, range.end - range.start).blocks
    };
    positions.iter().map(append).sum()
}
