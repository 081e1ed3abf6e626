//! The similarity matrix, as pure functions: what adding or removing an image does to the clusters it touches.

mod blocks;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

pub use blocks::{BlockId, BlockSet, Layout, clip, ids_of};
use rangemap::RangeSet;
use roaring::RoaringBitmap;

/// An image's column in the matrix. Numbers rise with time and are never reused.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ImageNumber(pub u32);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct ClusterNumber(pub u64);

/// A bitmap of image numbers.
pub type ImageSet = RoaringBitmap;

/// The blocks that exactly one set of images shares.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Cluster {
    pub images: ImageSet,
    pub blocks: BlockSet,
}

pub type Clusters = BTreeMap<ClusterNumber, Cluster>;

/// What some clusters become.
#[derive(Default)]
pub struct Edit {
    pub clusters: Clusters,
    /// Blocks that now belong to another cluster, or to none.
    pub moved: Moves,
}

pub type Moves = Vec<(BlockSet, Option<ClusterNumber>)>;

impl Edit {
    fn keep(&mut self, number: ClusterNumber, mut cluster: Cluster) {
        cluster.images.optimize();
        cluster.blocks.optimize();
        self.clusters.insert(number, cluster);
    }

    fn create(&mut self, next: &mut ClusterNumber, cluster: Cluster) {
        if !cluster.blocks.is_empty() {
            self.moved.push((cluster.blocks.clone(), Some(*next)));
            self.keep(*next, cluster);
            next.0 += 1;
        }
    }
}

/// Splits clusters that a new image touches into the parts inside and outside it. They may come a few at a time:
/// `left` is the image's blocks that no cluster so far has had.
pub fn clusterize(
    image: ImageNumber,
    left: &mut RangeSet<u64>,
    touched: &Clusters,
    next: &mut ClusterNumber,
) -> Edit {
    let (mut edit, only_image) = (Edit::default(), ImageSet::from([image.0]));
    for (&number, cluster) in touched {
        let (inside, outside) = cluster.blocks.split(left);
        inside.ranges().for_each(|ids| left.remove(ids));
        let inside = Cluster { images: &cluster.images | &only_image, blocks: inside };
        let outside = Cluster { images: cluster.images.clone(), blocks: outside };
        // The larger part keeps the number, so that fewer blocks move in the index.
        let (larger, smaller) =
            if inside.blocks.len() >= outside.blocks.len() { (inside, outside) } else { (outside, inside) };
        edit.keep(number, larger);
        edit.create(next, smaller);
    }
    edit
}

/// Makes what is left after the last of them the image's own cluster.
pub fn own_cluster(image: ImageNumber, left: RangeSet<u64>, next: &mut ClusterNumber) -> Edit {
    let mut edit = Edit::default();
    edit.create(next, Cluster { images: ImageSet::from([image.0]), blocks: left.into_iter().collect() });
    edit
}

/// Undoes both. `touched` has some of the image's clusters, and those that differ from one of them only by the image.
pub fn declusterize(image: ImageNumber, touched: &Clusters) -> Edit {
    let mut alike = BTreeMap::<_, Vec<_>>::new();
    for (&number, cluster) in touched {
        let images = without(&cluster.images, image);
        alike
            .entry(set_key(&images))
            .or_default()
            .push((number, Cluster { images, blocks: cluster.blocks.clone() }));
    }
    let mut edit = Edit::default();
    for mut parts in alike.into_values() {
        parts.sort_by_key(|(_, part)| part.blocks.len());
        let Some((number, mut merged)) = parts.pop() else { continue };
        if merged.images.is_empty() {
            edit.moved.push((merged.blocks, None));
            continue;
        }
        for (_, part) in parts {
            merged.blocks |= &part.blocks;
            edit.moved.push((part.blocks, Some(number)));
        }
        edit.keep(number, merged);
    }
    edit
}

pub fn without(images: &ImageSet, image: ImageNumber) -> ImageSet {
    images - ImageSet::from([image.0])
}

/// The same for equal sets, however their bitmaps are laid out.
pub fn set_key(images: &ImageSet) -> [u8; 32] {
    let mut images = images.iter();
    let runs = std::iter::from_fn(|| images.next_range()).flat_map(|run| [*run.start(), *run.end()]);
    blake3::hash(&runs.flat_map(u32::to_le_bytes).collect::<Vec<_>>()).into()
}
