//! The matrix in the store, with the two indexes that let a change read only the clusters that it touches.

use std::{
    collections::{BTreeMap, BTreeSet},
    ops::Range,
};

use blockferry_model::failure::Result;
use blockferry_planner::{
    matrix,
    matrix::{BlockSet, Cluster, ClusterNumber, Clusters, Edit, ImageNumber, Moves, set_key},
};
use rangemap::RangeMap;
use serde::{Deserialize, Serialize};

use super::{Counters, Transaction, row};

const PAGE: u64 = 1 << 14;
/// A large image touches hundreds of thousands, and each takes ten times the memory of its row. A debug build
/// takes so few that the tests' small matrices come in parts too.
const CLUSTERS_AT_ONCE: usize = if cfg!(debug_assertions) { 3 } else { 4096 };

row!(Cluster, Clusters, by ClusterNumber);

/// The cluster of a set of images.
#[derive(Serialize, Deserialize)]
pub(super) struct ClusterOfSet(pub(super) ClusterNumber);
row!(ClusterOfSet, ClusterSets, by [u8; 32]);

/// The clusters of some block ids.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct IndexPage(pub(super) RangeMap<u64, ClusterNumber>);
row!(IndexPage, ClusterIndex, by u64);

/// Cuts a range of ids at the ends of the index's pages.
fn by_page(ids: Range<u64>) -> impl Iterator<Item = (u64, Range<u64>)> {
    (ids.start / PAGE..ids.end.div_ceil(PAGE))
        .map(move |page| (page, ids.start.max(page * PAGE)..ids.end.min((page + 1) * PAGE)))
}

impl Transaction<'_> {
    fn index_pages(&mut self, ids: impl Iterator<Item = Range<u64>>) -> Result<BTreeMap<u64, IndexPage>> {
        let numbers: BTreeSet<u64> = ids.flat_map(by_page).map(|(page, _)| page).collect();
        let pages = self.get_many(&numbers)?.into_iter().map(Option::unwrap_or_default);
        Ok(numbers.into_iter().zip(pages).collect())
    }

    /// The part of the index that covers these blocks.
    pub(super) fn owners(&mut self, blocks: &BlockSet) -> Result<RangeMap<u64, ClusterNumber>> {
        Ok(self.index_pages(blocks.ranges())?.into_values().flat_map(|page| page.0).collect())
    }

    /// The clusters that have any of these blocks.
    pub(crate) fn clusters_touching(&mut self, blocks: &BlockSet) -> Result<Clusters> {
        let numbers = self.numbers_touching(blocks)?;
        self.clusters(&numbers)
    }

    fn numbers_touching(&mut self, blocks: &BlockSet) -> Result<Vec<ClusterNumber>> {
        let (pages, mut numbers) = (self.index_pages(blocks.ranges())?, BTreeSet::new());
        for (page, ids) in blocks.ranges().flat_map(by_page) {
            numbers.extend(pages[&page].0.overlapping(ids).map(|(_, &number)| number));
        }
        Ok(numbers.into_iter().collect())
    }

    fn clusters(&mut self, numbers: &[ClusterNumber]) -> Result<Clusters> {
        Ok(numbers.iter().copied().zip(self.require_many(numbers)?).collect())
    }

    pub(super) fn clusterize(
        &mut self,
        counters: &mut Counters,
        image: ImageNumber,
        blocks: &BlockSet,
    ) -> Result<()> {
        let (mut left, next, mut moved) =
            (blocks.ranges().collect(), &mut counters.next_cluster, Moves::new());
        for numbers in self.numbers_touching(blocks)?.chunks(CLUSTERS_AT_ONCE) {
            let touched = self.clusters(numbers)?;
            moved.extend(self.replace(&touched, matrix::clusterize(image, &mut left, &touched, next)));
        }
        moved.extend(self.replace(&Clusters::new(), matrix::own_cluster(image, left, next)));
        self.reindex(&moved)
    }

    pub(super) fn declusterize(&mut self, image: ImageNumber, blocks: &BlockSet) -> Result<()> {
        let mut moved = Moves::new();
        for numbers in self.numbers_touching(blocks)?.chunks(CLUSTERS_AT_ONCE) {
            let mut touched = self.clusters(numbers)?;
            let sets: Vec<_> =
                touched.values().map(|cluster| set_key(&matrix::without(&cluster.images, image))).collect();
            let twins: Vec<_> =
                self.get_many::<ClusterOfSet>(&sets)?.into_iter().flatten().map(|twin| twin.0).collect();
            touched.extend(self.clusters(&twins)?);
            moved.extend(self.replace(&touched, matrix::declusterize(image, &touched)));
        }
        self.reindex(&moved)
    }

    /// Returns what the index of blocks has yet to learn.
    fn replace(&mut self, before: &Clusters, edit: Edit) -> Moves {
        for (number, cluster) in before {
            self.delete::<Cluster>(number);
            self.delete::<ClusterOfSet>(&set_key(&cluster.images));
        }
        for (number, cluster) in &edit.clusters {
            self.put(number, cluster);
            self.put(&set_key(&cluster.images), &ClusterOfSet(*number));
        }
        edit.moved
    }

    fn reindex(&mut self, moved: &Moves) -> Result<()> {
        let mut pages = self.index_pages(moved.iter().flat_map(|(blocks, _)| blocks.ranges()))?;
        for (blocks, to) in moved {
            for (page, ids) in blocks.ranges().flat_map(by_page) {
                let page = &mut pages.entry(page).or_default().0;
                match to {
                    Some(cluster) => page.insert(ids, *cluster),
                    None => page.remove(ids),
                }
            }
        }
        for (number, page) in &pages {
            if page.0.is_empty() { self.delete::<IndexPage>(number) } else { self.put(number, page) }
        }
        Ok(())
    }
}
