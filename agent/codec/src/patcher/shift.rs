//! Blocks that have only moved, as all do when a partition begins at another sector. They need no search.

use std::ops::Range;

use blockferry_model::block::{BLOCK, Buffer, bytes_in};

use super::Patcher;
use crate::{
    delta::Excerpt,
    parcel::{Base, Layout, OWN},
};

/// An exact excerpt of this length suggests that what follows has moved with it.
const TELLING_BYTES: usize = 64 << 10;

/// How far from a place in the image its bytes lie in another.
#[derive(Clone, Copy)]
pub(super) struct Shift {
    base: u32,
    bytes: i64,
}

impl Patcher {
    /// Takes note of the longest of these excerpts, which are exact.
    pub(super) fn note_shift<'a>(&self, layout: &Layout, exact: impl Iterator<Item = &'a Excerpt>) {
        let is_of_other_image =
            |base: u32| base != OWN && matches!(self.references[base as usize].base, Base::Image(_));
        let telling = exact.filter(|each| each.length >= TELLING_BYTES && is_of_other_image(each.base));
        let shift = telling.max_by_key(|each| each.length).and_then(|each| {
            let place = layout.in_image(each.place()).next()?;
            Some(Shift { base: each.base, bytes: each.from as i64 - place.start as i64 })
        });
        if shift.is_some() {
            *self.shift.lock() = shift;
        }
    }

    /// The blocks in a `stretch` of `new` that have moved as others lately did, if nearly all have.
    pub(super) fn moved(&self, layout: &Layout, new: &[u8], stretch: Range<usize>) -> Option<Vec<Excerpt>> {
        let Shift { base, bytes } = (*self.shift.lock())?;
        let (image, mut at) = (&self.references[base as usize].blocks, stretch.start);
        let (mut excerpts, mut old, mut spare) =
            (Vec::new(), Buffer::with_room(BLOCK), stretch.len() / BLOCK / 8);
        for start in layout.in_image(stretch).flat_map(|range| range.step_by(BLOCK)) {
            let from = start
                .checked_add_signed(bytes)
                .filter(|from| from + bytes_in(1) <= bytes_in(image.extent().blocks));
            old.clear();
            let mut is_equal = |&from: &u64| {
                image.append_bytes(from..from + bytes_in(1), &mut old).is_ok()
                    && old[..] == new[at..][..BLOCK]
            };
            match from.filter(&mut is_equal) {
                Some(from) => excerpts.push(Excerpt { at, length: BLOCK, base, from }),
                None => spare = spare.checked_sub(1)?,
            }
            at += BLOCK;
        }
        Some(excerpts)
    }
}
