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

use super::{
    rows::{ClusterOfSet, Counters, IndexPage},
    transaction::Transaction,
};

const PAGE: u64 = 1 << 14;
/// A large image touches hundreds of thousands, and each takes ten times the memory of its row. A debug build
/// takes so few that the tests' small matrices come in parts too.
const CLUSTERS_AT_ONCE: usize = if cfg!(debug_assertions) { 3 } else { 4096 };

/// Cuts a range of ids at the ends of the index's pages.
fn by_page(ids: Range<u64>) -> impl Iterator<Item = (u64, Range<u64>)> {
    (ids.start / PAGE..ids.end.div_ceil(PAGE))
        .map(move |page| (page, ids.start.max(page * PAGE)..ids.end.min((page + 1) * PAGE)))
}

fn index_pages(
    txn: &mut Transaction,
    ids: impl Iterator<Item = Range<u64>>,
) -> Result<BTreeMap<u64, IndexPage>> {
    let numbers: BTreeSet<u64> = ids.flat_map(by_page).map(|(page, _)| page).collect();
    let pages = txn.get_many(&numbers)?.into_iter().map(Option::unwrap_or_default);
    Ok(numbers.into_iter().zip(pages).collect())
}

/// The part of the index that covers these blocks.
pub(super) fn owners(txn: &mut Transaction, blocks: &BlockSet) -> Result<RangeMap<u64, ClusterNumber>> {
    Ok(index_pages(txn, blocks.ranges())?.into_values().flat_map(|page| page.0).collect())
}

/// The clusters that have any of these blocks.
pub(super) fn touching(txn: &mut Transaction, blocks: &BlockSet) -> Result<Clusters> {
    let numbers = numbers_touching(txn, blocks)?;
    numbered(txn, &numbers)
}

fn numbers_touching(txn: &mut Transaction, blocks: &BlockSet) -> Result<Vec<ClusterNumber>> {
    let (pages, mut numbers) = (index_pages(txn, blocks.ranges())?, BTreeSet::new());
    for (page, ids) in blocks.ranges().flat_map(by_page) {
        numbers.extend(pages[&page].0.overlapping(ids).map(|(_, &number)| number));
    }
    Ok(numbers.into_iter().collect())
}

fn numbered(txn: &mut Transaction, numbers: &[ClusterNumber]) -> Result<Clusters> {
    Ok(numbers.iter().copied().zip(txn.require_many(numbers)?).collect())
}

pub(super) fn clusterize(
    txn: &mut Transaction,
    counters: &mut Counters,
    image: ImageNumber,
    blocks: &BlockSet,
) -> Result<()> {
    let (mut left, next, mut moved) = (blocks.ranges().collect(), &mut counters.next_cluster, Moves::new());
    for numbers in numbers_touching(txn, blocks)?.chunks(CLUSTERS_AT_ONCE) {
        let touched = numbered(txn, numbers)?;
        moved.extend(replace(txn, &touched, matrix::clusterize(image, &mut left, &touched, next)));
    }
    moved.extend(replace(txn, &Clusters::new(), matrix::own_cluster(image, left, next)));
    reindex(txn, &moved)
}

pub(super) fn declusterize(txn: &mut Transaction, image: ImageNumber, blocks: &BlockSet) -> Result<()> {
    let mut moved = Moves::new();
    for numbers in numbers_touching(txn, blocks)?.chunks(CLUSTERS_AT_ONCE) {
        let mut touched = numbered(txn, numbers)?;
        let sets: Vec<_> =
            touched.values().map(|cluster| set_key(&matrix::without(&cluster.images, image))).collect();
        let twins: Vec<_> =
            txn.get_many::<ClusterOfSet>(&sets)?.into_iter().flatten().map(|twin| twin.0).collect();
        touched.extend(numbered(txn, &twins)?);
        moved.extend(replace(txn, &touched, matrix::declusterize(image, &touched)));
    }
    reindex(txn, &moved)
}

/// Returns what the index of blocks has yet to learn.
fn replace(txn: &mut Transaction, before: &Clusters, edit: Edit) -> Moves {
    for (number, cluster) in before {
        txn.delete::<Cluster>(number);
        txn.delete::<ClusterOfSet>(&set_key(&cluster.images));
    }
    for (number, cluster) in &edit.clusters {
        txn.put(number, cluster);
        txn.put(&set_key(&cluster.images), &ClusterOfSet(*number));
    }
    edit.moved
}

fn reindex(txn: &mut Transaction, moved: &Moves) -> Result<()> {
    let mut pages = index_pages(txn, moved.iter().flat_map(|(blocks, _)| blocks.ranges()))?;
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
        if page.0.is_empty() { txn.delete::<IndexPage>(number) } else { txn.put(number, page) }
    }
    Ok(())
}
