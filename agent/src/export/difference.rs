//! Finds the blocks in which an image differs from its parent.

use blockferry_model::{
    block::{BLOCK, Position, blocks_in},
    failure::Result,
    manifest::Span,
};
use rangemap::RangeSet;

use super::{
    CheckedImage,
    cursor::{Cursor, windows},
};

/// Spans that both have in the same place are not read. The rest is compared byte for byte, since equal
/// fingerprints prove nothing.
pub(super) fn difference(image: &CheckedImage, parent: &CheckedImage) -> Result<RangeSet<Position>> {
    let mut doubtful: RangeSet<_> = only_in(image.spans(), parent.spans())
        .chain(only_in(parent.spans(), image.spans()))
        .map(|span| span.extent.range())
        .collect();
    doubtful.remove(Position(blocks_in(image.size()))..Position(u64::MAX));
    let (mut new, mut old, mut changed) = (Cursor::new(image), Cursor::new(parent), RangeSet::new());
    for window in windows(&doubtful) {
        let (new, old) = rayon::join(|| new.blocks(window), || old.blocks(window));
        for ((new, old), index) in new?.chunks(BLOCK).zip(old?.chunks(BLOCK)).zip(0..) {
            if new != old {
                changed.insert((window.start + index).extent(1).range());
            }
        }
    }
    Ok(changed)
}

fn only_in<'a>(spans: &'a [Span], others: &'a [Span]) -> impl Iterator<Item = &'a Span> {
    spans.iter().filter(|&span| {
        let found = others.binary_search_by_key(&span.extent.start, |other| other.extent.start);
        !found.is_ok_and(|index| others[index] == *span)
    })
}
