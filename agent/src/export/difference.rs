//! Finds the blocks in which an image differs from its parent.

use blockferry_model::{
    block::{BLOCK, Extent, Position, blocks_in},
    failure::Result,
    manifest::Outline,
};
use rangemap::RangeSet;

use super::{
    CheckedImage,
    cursor::{Cursor, windows},
};

/// Spans that both have in the same place are not read. The rest is compared byte for byte, since equal
/// fingerprints prove nothing.
pub(super) fn difference(image: &CheckedImage, parent: &CheckedImage) -> Result<RangeSet<Position>> {
    let mut doubtful: RangeSet<_> = only_in(image.outline(), parent.outline())
        .chain(only_in(parent.outline(), image.outline()))
        .map(Extent::range)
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

fn only_in(one: &Outline, other: &Outline) -> impl Iterator<Item = Extent> {
    (0..one.spans().len()).filter(|&span| !one.shares(span, other)).map(|span| one.spans()[span].extent)
}
