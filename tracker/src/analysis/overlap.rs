//! How a list of images overlap: the matrix as seen from those images alone, and what each pair shares.

use rustc_hash::FxHashMap;

/// What exactly one set of the images shares.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Share {
    /// Places in the list of images, ascending.
    pub(crate) images: Vec<u32>,
    /// In the caller's unit: blocks, or 64 KiB clusters.
    pub(crate) size: u64,
}

/// Adds up sizes by the set of images that has them.
#[derive(Default)]
pub(crate) struct Tally(FxHashMap<Vec<u32>, u64>);

impl Tally {
    /// `images` ascend. What no image has is not counted.
    pub(crate) fn add(&mut self, images: &[u32], size: u64) {
        match self.0.get_mut(images) {
            Some(total) => *total += size,
            None if images.is_empty() => {}
            None => drop(self.0.insert(images.into(), size)),
        }
    }

    /// Largest first.
    pub(crate) fn shares(self) -> Vec<Share> {
        let mut shares: Vec<_> = self.0.into_iter().map(|(images, size)| Share { images, size }).collect();
        shares.sort_unstable_by(|a, b| b.size.cmp(&a.size).then_with(|| a.images.cmp(&b.images)));
        shares
    }
}

/// How much each two images have in common. An image has all of itself in common with itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Pairs(Vec<Vec<u64>>);

impl Pairs {
    /// Visiting every pair in every share would take the square of its size. But an image's row is that of a
    /// like image, corrected for the few shares that only one of the two is in, and sorting brings like together.
    pub(crate) fn of(images: usize, shares: &[Share]) -> Self {
        let mut widest: Vec<_> = shares.iter().collect();
        widest.sort_by_key(|share| std::cmp::Reverse(share.images.len()));
        let mut member_of = vec![vec![0_u64; widest.len().div_ceil(64)]; images];
        for (index, share) in widest.iter().enumerate() {
            for &image in &share.images {
                member_of[image as usize][index / 64] |= TOP_BIT >> (index % 64);
            }
        }
        let mut order: Vec<_> = (0..images).collect();
        order.sort_by_key(|&image| &member_of[image]);

        let (mut rows, mut row) = (vec![Vec::new(); images], vec![0_u64; images]);
        let mut previous = &vec![0; widest.len().div_ceil(64)];
        for image in order {
            for (word, (&ours, &theirs)) in member_of[image].iter().zip(previous).enumerate() {
                let mut changed = ours ^ theirs;
                while changed != 0 {
                    let bit = changed.leading_zeros() as usize;
                    changed ^= TOP_BIT >> bit;
                    let Share { images, size } = widest[word * 64 + bit];
                    let step = if ours & (TOP_BIT >> bit) == 0 { size.wrapping_neg() } else { *size };
                    for &other in images {
                        row[other as usize] = row[other as usize].wrapping_add(step);
                    }
                }
            }
            rows[image] = row.clone();
            previous = &member_of[image];
        }
        Self(rows)
    }

    pub(crate) fn images(&self) -> usize {
        self.0.len()
    }

    pub(crate) fn both(&self, a: usize, b: usize) -> u64 {
        self.0[a][b]
    }

    pub(crate) fn either(&self, a: usize, b: usize) -> u64 {
        self.both(a, a) + self.both(b, b) - self.both(a, b)
    }
}

/// The widest shares take the highest bits, so that they decide the order of the images.
const TOP_BIT: u64 = 1 << 63;

/// `part` as a share of `whole`, which there is none of if the whole is nothing.
pub(crate) fn fraction(part: u64, whole: u64) -> Option<f64> {
    (whole > 0).then(|| part as f64 / whole as f64)
}

/// A fraction for people. It reads 0% or 100% only if it is exactly that.
pub(crate) fn percent(fraction: Option<f64>) -> String {
    match fraction.map(|fraction| fraction * 100.0) {
        None => "-".into(),
        Some(percent) if percent > 1e-9 && percent < 0.05 => "<0.1%".into(),
        Some(percent) if (99.95..100.0 - 1e-9).contains(&percent) => ">99.9%".into(),
        Some(percent) => format!("{percent:.1}%"),
    }
}

#[cfg(test)]
mod tests {
    use proptest::{
        collection::{btree_set, vec},
        prelude::*,
        test_runner::RngSeed,
    };

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), cases: 32, ..Default::default() })]

        #[test]
        fn each_pair_has_the_sum_of_what_both_are_in(parts in vec((btree_set(0..9_u32, 0..9), 1..1000_u64), 0..200)) {
            let mut tally = Tally::default();
            parts.iter().for_each(|(images, size)| tally.add(&Vec::from_iter(images.iter().copied()), *size));
            let pairs = Pairs::of(9, &tally.shares());
            for (a, b) in (0..9).flat_map(|a| (0..9).map(move |b| (a, b))) {
                let common = parts.iter().filter(|(images, _)| images.contains(&a) && images.contains(&b));
                prop_assert_eq!(pairs.both(a as usize, b as usize), common.map(|part| part.1).sum::<u64>());
            }
        }
    }

    #[test]
    fn a_small_difference_is_not_rounded_away() {
        let shown = [(0, 9), (1, 10_000), (1, 3), (9_999, 10_000), (9, 9), (3, 2), (0, 0)]
            .map(|(part, whole)| percent(fraction(part, whole)));
        assert_eq!(shown, ["0.0%", "<0.1%", "33.3%", ">99.9%", "100.0%", "150.0%", "-"]);
    }
}
