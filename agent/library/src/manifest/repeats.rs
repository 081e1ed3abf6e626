//! Tells which blocks of an image occur a second time, in it or in some others: two Bloom filters of bounded size.

use blockferry_model::{block::Fingerprint, failure::Result};

use super::Manifest;

/// With so many, about one lone block in a hundred is taken for a repeat.
const BLOCKS_PER_CELL: u64 = 4;
/// 16 MiB. Past 16 GiB of data more lone blocks are mistaken, which costs only bytes.
const MOST_CELLS: u64 = 1 << 20;

#[derive(Clone, Copy, Default)]
struct Cell {
    seen: u64,
    again: u64,
}

pub struct Repeats(Vec<Cell>);

impl Repeats {
    /// Also gives the one of the `others` that has the most of the image's blocks.
    pub fn of(
        image: &Manifest,
        others: impl IntoIterator<Item = Result<Manifest>>,
    ) -> Result<(Self, Option<Manifest>)> {
        let (mut repeats, mut nearest, mut most) = (Self::for_blocks(image.blocks()), None, 0);
        image.for_each_fingerprint(|fingerprint| _ = repeats.note(fingerprint, true))?;
        for other in others {
            let (other, mut shared) = (other?, 0);
            other
                .for_each_fingerprint(|fingerprint| shared += u64::from(repeats.note(fingerprint, false)))?;
            if shared > most {
                (nearest, most) = (Some(other), shared);
            }
        }
        Ok((repeats, nearest))
    }

    /// For a block of the image. It is never false of a repeat.
    pub fn may_include(&self, fingerprint: &Fingerprint) -> bool {
        let (cell, bits) = self.place(fingerprint);
        self.0[cell].again & bits == bits
    }

    fn for_blocks(blocks: u64) -> Self {
        Self(vec![Cell::default(); (blocks / BLOCKS_PER_CELL).clamp(1, MOST_CELLS) as usize])
    }

    /// The image's own come first. Blocks that only the others have then take no room. Says if it was seen before.
    fn note(&mut self, fingerprint: &Fingerprint, is_own: bool) -> bool {
        let (cell, bits) = self.place(fingerprint);
        let cell = &mut self.0[cell];
        let was_seen = cell.seen & bits == bits;
        if was_seen {
            cell.again |= bits;
        } else if is_own {
            cell.seen |= bits;
        }
        was_seen
    }

    /// A fingerprint is a hash already.
    fn place(&self, fingerprint: &Fingerprint) -> (usize, u64) {
        let [.., a, b, c, d, e, f, g, h, i] = fingerprint.0;
        let bits = [e, f, g, h, i].into_iter().fold(0, |bits, byte| bits | 1 << (byte % 64));
        (u32::from_le_bytes([a, b, c, d]) as usize % self.0.len(), bits)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_repeat_is_found_and_few_lone_blocks_are_mistaken_for_one() {
        let block =
            |label: u32| Fingerprint(*blake3::hash(&label.to_le_bytes()).as_bytes().first_chunk().unwrap());
        let mut repeats = Repeats::for_blocks(21_000);
        (0..20_000).chain(0..1000).for_each(|label| _ = repeats.note(&block(label), true));
        (10_000..100_000).for_each(|label| _ = repeats.note(&block(label), false));
        assert!((0..1000).chain(10_000..20_000).all(|label| repeats.may_include(&block(label))));
        let mistaken = (1000..10_000).filter(|&label| repeats.may_include(&block(label))).count();
        assert!(mistaken < 180, "{mistaken} of 9000");
    }
}
