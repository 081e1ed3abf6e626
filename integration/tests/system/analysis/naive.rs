//! A small family of disks, and the analyses' figures worked out from their bytes.

use std::collections::HashSet;

use blockferry_integration::{BLOCK, Lab, Site, disk};

pub(super) const CLUSTER: usize = 16 * BLOCK;

pub(super) struct Disk {
    pub(super) name: &'static str,
    pub(super) bytes: Vec<u8>,
    pub(super) image: String,
}

/// Adds, in this order: `base`, its clones `patched` and `patched-again`, `rebuilt` with most of `base`'s blocks at
/// other offsets, `rebuilt-too` as a clone of that, and `stranger`. They have repeats, holes and short last blocks.
pub(super) fn family(lab: &Lab, site: &Site) -> Vec<Disk> {
    let base: Vec<u64> = (1..=300).chain([0; 70]).chain([7; 40]).chain(400..500).collect();
    let changed = |labels: &[u64], edits: &[(usize, usize, u64)]| {
        let mut labels = labels.to_vec();
        for &(at, blocks, first) in edits {
            labels[at..at + blocks]
                .iter_mut()
                .zip(0..)
                .for_each(|(label, step)| *label = first + step * first.min(1));
        }
        labels
    };
    let patched = changed(&base, &[(10, 30, 1000), (100, 40, 0), (330, 3, 1100)]);
    let again = [changed(&patched, &[(200, 5, 1200), (250, 2, 1)]), vec![1300; 20]].concat();
    let rebuilt: Vec<_> = (2000..2005).chain(base.iter().copied().take(450)).collect();
    let disks = [
        ("base", base, 0),
        ("patched", patched, 0),
        ("patched-again", again, 512),
        ("rebuilt", rebuilt.clone(), 0),
        ("rebuilt-too", changed(&rebuilt, &[(64, 80, 3000)]), 0),
        ("stranger", (5000..5050).collect(), 1024),
    ];
    let add = |(name, labels, tail): (&'static str, Vec<u64>, usize)| {
        let bytes = [disk::blocks(labels), disk::noise(9, tail)].concat();
        Disk { image: site.add(&lab.disk(name, &bytes)), name, bytes }
    };
    disks.map(add).into()
}

impl Disk {
    /// Its non-zero blocks, repeats too.
    pub(super) fn blocks(&self) -> impl Iterator<Item = &[u8]> {
        self.bytes.chunks(BLOCK).filter(|block| has_data(block))
    }

    pub(super) fn distinct(&self) -> HashSet<&[u8]> {
        self.blocks().collect()
    }

    pub(super) fn data(&self) -> usize {
        self.blocks().map(<[u8]>::len).sum()
    }

    fn cluster(&self, index: usize) -> Option<&[u8]> {
        self.bytes.chunks(CLUSTER).nth(index).filter(|cluster| has_data(cluster))
    }

    /// The clusters that differ at the same offset, and those where either has data.
    pub(super) fn differing_clusters(&self, other: &Self) -> (usize, usize) {
        let clusters = || 0..self.bytes.len().max(other.bytes.len()).div_ceil(CLUSTER);
        let differing = clusters().filter(|&index| self.cluster(index) != other.cluster(index)).count();
        (
            differing,
            clusters().filter(|&index| self.cluster(index).or(other.cluster(index)).is_some()).count(),
        )
    }

    /// The distinct blocks that only one has, and those that either has.
    pub(super) fn differing_blocks(&self, other: &Self) -> (usize, usize) {
        let (ours, theirs) = (self.distinct(), other.distinct());
        (ours.symmetric_difference(&theirs).count(), ours.union(&theirs).count())
    }
}

pub(super) fn distinct_bytes<'a>(disks: impl IntoIterator<Item = &'a Disk>) -> usize {
    disks.into_iter().flat_map(Disk::blocks).collect::<HashSet<_>>().iter().map(|block| block.len()).sum()
}

fn has_data(bytes: &[u8]) -> bool {
    bytes.iter().any(|&byte| byte != 0)
}
