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
    /// Visiting every pair in every share would take the square of its size. But with like images side by
    /// side, a share is a few runs of them, and adds its size to a few rectangles of the table. Only their
    /// corners are marked, and a running sum in each direction fills them in.
    pub(crate) fn of(images: usize, shares: &[Share]) -> Self {
        let ranks = ranks_by_likeness(images, shares);
        let mut corners = vec![vec![0_i64; images + 1]; images + 1];
        for share in shares {
            let edges = edges_of_runs(share.images.iter().map(|&image| ranks[image as usize]), images);
            // The table is symmetric, so only the half below the diagonal is marked.
            for (index, &edge) in edges.iter().enumerate() {
                let (row, mut step) = (&mut corners[edge], share.size as i64);
                for &other in edges[..=index].iter().rev() {
                    row[other] += step;
                    step = -step;
                }
            }
        }
        let (mut table, mut row) = (Vec::new(), vec![0; images]);
        for a in 0..images {
            let mut along = 0;
            for (b, sum) in row.iter_mut().enumerate() {
                along += corners[a.max(b)][a.min(b)];
                *sum += along;
            }
            table.push(row.clone());
        }
        Self(ranks.iter().map(|&a| ranks.iter().map(|&b| table[a][b] as u64).collect()).collect())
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

/// Each image's place in an order that keeps together those that are in the same shares.
fn ranks_by_likeness(images: usize, shares: &[Share]) -> Vec<usize> {
    // A share that halves the images says the most about them, so it takes the highest bit.
    let mut telling: Vec<_> = shares.iter().collect();
    telling.sort_by_key(|share| share.images.len().abs_diff(images / 2));
    let mut member_of = vec![vec![0_u64; telling.len().div_ceil(64)]; images];
    for (index, share) in telling.iter().enumerate() {
        for &image in &share.images {
            member_of[image as usize][index / 64] |= 1 << (63 - index % 64);
        }
    }
    let mut order: Vec<_> = (0..images).collect();
    order.sort_by_key(|&image| &member_of[image]);
    let mut ranks = vec![0; images];
    order.into_iter().enumerate().for_each(|(rank, image)| ranks[image] = rank);
    ranks
}

/// Where each run of consecutive `members` starts and ends, ascending. They are distinct, and below `limit`.
fn edges_of_runs(members: impl Iterator<Item = usize>, limit: usize) -> Vec<usize> {
    let mut is_edge = vec![false; limit + 1];
    for member in members {
        is_edge[member] ^= true;
        is_edge[member + 1] ^= true;
    }
    (0..=limit).filter(|&place| is_edge[place]).collect()
}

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
