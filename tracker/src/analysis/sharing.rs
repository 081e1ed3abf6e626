//! Finds the images whose every block is in some others, without a look at each image's clusters.

use blockferry_planner::matrix::ImageSet;

pub(crate) struct Sharing {
    /// The images in question, less those that have a block of their own, which no others can cover.
    candidates: ImageSet,
    /// The images of each cluster that has a candidate. The smallest come first, as the likeliest to rule one out.
    sets: Vec<ImageSet>,
}

impl Sharing {
    /// `sets` has the images of each cluster that any of `images` is in.
    pub(crate) fn new(images: &ImageSet, mut sets: Vec<ImageSet>) -> Self {
        let alone: ImageSet = sets.iter().filter(|set| set.len() == 1).flatten().collect();
        let candidates = images - alone;
        sets.retain(|set| !set.is_disjoint(&candidates));
        sets.sort_by_cached_key(ImageSet::len);
        Self { candidates, sets }
    }

    /// The images that are not `held`, and have no block that is in none of those.
    pub(crate) fn covered_by(&self, held: &ImageSet) -> ImageSet {
        let mut covered = &self.candidates - held;
        for set in &self.sets {
            if covered.is_empty() {
                break;
            }
            if set.is_disjoint(held) {
                covered -= set;
            }
        }
        covered
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

    use super::*;

    fn set() -> impl Strategy<Value = ImageSet> {
        vec(0_u32..8, 0..5).prop_map(ImageSet::from_iter)
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn an_image_is_covered_if_each_of_its_clusters_has_one_that_is_held(
            images in set(), held in set(), sets in vec(set(), 0..8),
        ) {
            let is_covered = |image: &u32| sets.iter().all(|set| !set.contains(*image) || !set.is_disjoint(&held));
            let naive: ImageSet = (&images - &held).iter().filter(is_covered).collect();
            prop_assert_eq!(Sharing::new(&images, sets.clone()).covered_by(&held), naive);
        }
    }
}
