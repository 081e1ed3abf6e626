//! The rows of the matrix and of its indexes.

use blockferry_planner::matrix::{BlockId, BlockSet, Cluster, ClusterNumber, ImageNumber};
use rangemap::RangeMap;
use roaring::{RoaringBitmap, RoaringTreemap};

use super::{
    form::{Stored, record},
    row::row,
};

/// Every step that changes the manifests or the matrix changes this row, so it guards all of their tables.
#[derive(Default)]
pub(crate) struct Counters {
    /// Random, so that a database which has lost its last changes never comes back to a value that was read.
    pub(crate) revision: u64,
    pub(crate) next_block: BlockId,
    pub(crate) next_image: ImageNumber,
    pub(crate) next_cluster: ClusterNumber,
}
record!(Counters {
    revision: u64,
    next_block: BlockId,
    next_image: ImageNumber,
    next_cluster: ClusterNumber
});
row!(Counters, Meta, named "counters");

record!(Cluster { images: RoaringBitmap, blocks: BlockSet });
row!(Cluster, Clusters, by ClusterNumber);

impl Stored for BlockSet {
    type Form = RoaringTreemap;

    fn to_form(&self) -> RoaringTreemap {
        self.clone().into()
    }

    fn from_form(bitmap: RoaringTreemap) -> Option<Self> {
        Some(bitmap.into())
    }
}

/// The cluster of a set of images.
pub(crate) struct ClusterOfSet(pub(crate) ClusterNumber);
record!(ClusterOfSet(ClusterNumber));
row!(ClusterOfSet, ClusterSets, by [u8; 32]);

/// The clusters of some block ids.
#[derive(Default)]
pub(crate) struct IndexPage(pub(crate) RangeMap<u64, ClusterNumber>);
row!(IndexPage, ClusterIndex, by u64);

impl Stored for IndexPage {
    type Form = Vec<(u64, u64, u64)>;

    fn to_form(&self) -> Self::Form {
        self.0.iter().map(|(ids, cluster)| (ids.start, ids.end, cluster.0)).collect()
    }

    fn from_form(form: Self::Form) -> Option<Self> {
        let entry = |(start, end, cluster)| (start < end).then_some((start..end, ClusterNumber(cluster)));
        form.into_iter().map(entry).collect::<Option<_>>().map(Self)
    }
}
