//! Compares images offset by offset, in the 64 KiB clusters of a qcow2 file.

use blockferry_model::{
    block::{Position, blocks_in},
    runs::Origin,
};
use blockferry_planner::matrix::Layout;
use blockferry_proto::overlay_plan::Footprint;
use rayon::prelude::*;
use xxhash_rust::xxh3::xxh3_128;

use crate::analysis::overlap::{Pairs, Tally};

/// Blocks in a qcow2 cluster.
pub(crate) const CLUSTER_BLOCKS: u64 = 16;
/// Clusters that one L2 table maps.
const TABLE_CLUSTERS: u64 = 8192;

/// What a cluster holds, put so that two at one offset are equal just if their blocks are, and so that all the
/// clusters within one run are equal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Content {
    /// Each block's id is its position plus this.
    Ascending(u64),
    Repeated(u64),
    /// A hash of its ids and holes.
    Mixed(u128),
}

/// The clusters at which an image's content changes, each with what it is from there on. None is zeros.
#[derive(Default)]
pub(crate) struct Outline(Vec<(u64, Option<Content>)>);

impl Outline {
    pub(crate) fn of(layout: &Layout) -> Self {
        let mut outline = Self(Vec::new());
        let mut done = 0;
        for run in layout.iter() {
            let end = run.extent().end().0;
            let mut cluster = done.max(run.at.0 / CLUSTER_BLOCKS);
            while cluster * CLUSTER_BLOCKS < end {
                let within = cluster * CLUSTER_BLOCKS >= run.at.0 && cluster < end / CLUSTER_BLOCKS;
                done = if within { end / CLUSTER_BLOCKS } else { cluster + 1 };
                outline.0.pop_if(|last| last.0 == cluster);
                outline.0.extend([(cluster, Some(content(layout, cluster))), (done, None)]);
                cluster = done;
            }
        }
        outline
    }

    fn at(&self, cluster: u64) -> Option<Content> {
        self.0[..self.0.partition_point(|change| change.0 <= cluster)].last()?.1
    }

    /// What a qcow2 file of this image, which has `size` bytes, holds over `parent`.
    pub(crate) fn footprint(&self, size: u64, parent: &Self) -> Footprint {
        let end = blocks_in(size).div_ceil(CLUSTER_BLOCKS);
        let mut stops: Vec<_> = self.0.iter().chain(&parent.0).map(|change| change.0.min(end)).collect();
        stops.sort_unstable();
        stops.dedup();
        let (mut footprint, mut next_table) = (Footprint::default(), 0);
        for (&from, &to) in stops.iter().zip(stops.iter().skip(1)) {
            let ours = self.at(from);
            if ours != parent.at(from) {
                let first_table = next_table.max(from / TABLE_CLUSTERS);
                next_table = to.div_ceil(TABLE_CLUSTERS);
                footprint.tables += next_table - first_table;
                footprint.clusters += ours.map_or(0, |_| to - from);
            }
        }
        footprint
    }
}

/// Runs can be cut in several ways, so this looks at the blocks themselves.
fn content(layout: &Layout, cluster: u64) -> Content {
    const HOLE: u64 = u64::MAX;
    let start = Position(cluster * CLUSTER_BLOCKS);
    let mut ids = [HOLE; CLUSTER_BLOCKS as usize];
    for run in layout.within(start.extent(CLUSTER_BLOCKS)) {
        for block in 0..run.blocks {
            ids[(run.at - start + block) as usize] = run.from.advanced(if run.repeats { 0 } else { block }).0;
        }
    }
    if ids.iter().all(|&id| id == ids[0]) {
        Content::Repeated(ids[0])
    } else if ids.windows(2).all(|pair| pair[0].checked_add(1) == Some(pair[1])) {
        Content::Ascending(ids[0].wrapping_sub(start.0))
    } else {
        Content::Mixed(xxh3_128(ids.map(u64::to_le_bytes).as_flattened()))
    }
}

/// For each two images, counts of the offsets at which both have data.
pub(crate) struct Alignment {
    /// Any data.
    pub(crate) filled: Pairs,
    /// The same data.
    pub(crate) equal: Pairs,
}

impl Alignment {
    /// Sweeps over all the images at once, stopping wherever one of them changes.
    pub(crate) fn of(outlines: &[Outline]) -> Self {
        let mut changes = Vec::new();
        for (outline, image) in outlines.iter().zip(0_u32..) {
            changes.extend(outline.0.iter().map(|&(cluster, content)| (cluster, image, content)));
        }
        changes.par_sort_unstable_by_key(|change| change.0);

        let (mut filled, mut equal) = (Tally::default(), Tally::default());
        let mut contents = vec![None; outlines.len()];
        let mut stops = changes.chunk_by(|a, b| a.0 == b.0).peekable();
        while let (Some(stop), Some(next)) = (stops.next(), stops.peek()) {
            stop.iter().for_each(|&(_, image, content)| contents[image as usize] = content);
            let clusters = next[0].0 - stop[0].0;
            let content = |image: &u32| contents[*image as usize];
            let mut images: Vec<_> =
                (0..outlines.len() as u32).filter(|image| content(image).is_some()).collect();
            filled.add(&images, clusters);
            images.sort_by_key(content);
            images.chunk_by(|a, b| content(a) == content(b)).for_each(|alike| equal.add(alike, clusters));
        }
        let pairs = |tally: Tally| Pairs::of(outlines.len(), &tally.shares());
        Self { filled: pairs(filled), equal: pairs(equal) }
    }
}

#[cfg(test)]
mod tests {
    use blockferry_model::runs::Run;
    use blockferry_planner::matrix::BlockId;
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

    use super::*;

    const BLOCKS: usize = 160;

    /// Images that are one base with stretches overwritten by zeros, by repeats, or by blocks in order.
    fn images() -> impl Strategy<Value = Vec<Vec<Option<u64>>>> {
        let edits = || vec((0..BLOCKS, 1..50_usize, 0..3, 0..4_u64), 0..5);
        (edits(), vec(edits(), 1..5)).prop_map(|(base, images)| {
            let build = |edits: &Vec<_>| {
                let mut blocks = vec![None; BLOCKS];
                for &(start, length, kind, id) in base.iter().chain(edits) {
                    for (at, block) in blocks.iter_mut().enumerate().skip(start).take(length) {
                        *block =
                            [None, Some(id + start as u64 / 16 * 16), Some(id + at as u64)][kind as usize];
                    }
                }
                blocks
            };
            images.iter().map(build).collect()
        })
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn counts_are_those_of_comparing_cluster_by_cluster(images in images()) {
            let outline = |blocks: &Vec<Option<u64>>| {
                let run = |(id, at): (&Option<u64>, u64)| Some(Run::new(Position(at).extent(1), BlockId((*id)?)));
                Outline::of(&blocks.iter().zip(0..).filter_map(run).collect())
            };
            let alignment = Alignment::of(&images.iter().map(outline).collect::<Vec<_>>());
            for (a, b) in (0..images.len()).flat_map(|a| (0..images.len()).map(move |b| (a, b))) {
                let mut filled: Vec<_> = images[a].chunks(16).zip(images[b].chunks(16)).collect();
                filled.retain(|&(ours, theirs)| ours != [None; 16] && theirs != [None; 16]);
                prop_assert_eq!(alignment.filled.both(a, b), filled.len() as u64);
                filled.retain(|(ours, theirs)| ours == theirs);
                prop_assert_eq!(alignment.equal.both(a, b), filled.len() as u64);
            }
        }
    }
}
