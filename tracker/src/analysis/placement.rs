//! What a site has of an image, and what it would have to be sent.

use blockferry_planner::matrix::{ImageNumber, ImageSet};
use rustc_hash::FxHashMap;

pub(crate) struct Wanted {
    image: ImageNumber,
    /// Who has each of its clusters, and that cluster's bytes.
    clusters: Vec<(ImageSet, u64)>,
    /// The bytes that each image has in common with it.
    shared: FxHashMap<u32, u64>,
}

impl Wanted {
    pub(crate) fn new(image: ImageNumber, clusters: Vec<(ImageSet, u64)>) -> Self {
        let mut shared = FxHashMap::default();
        for (images, bytes) in &clusters {
            images.iter().for_each(|image| *shared.entry(image).or_default() += bytes);
        }
        Self { image, clusters, shared }
    }

    /// The bytes that none of the images `held` has.
    pub(crate) fn missing(&self, held: &ImageSet) -> u64 {
        self.clusters.iter().filter(|(images, _)| images.is_disjoint(held)).map(|(_, bytes)| bytes).sum()
    }

    /// Of the images `held`: itself, or the newest of those that have the most of it. With it comes how much.
    pub(crate) fn closest(&self, held: &ImageSet) -> Option<(ImageNumber, u64)> {
        let sharing = held.iter().filter_map(|image| Some((ImageNumber(image), *self.shared.get(&image)?)));
        sharing.max_by_key(|&(image, shared)| (image == self.image, shared, image))
    }
}
