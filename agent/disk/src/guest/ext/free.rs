//! The free space that the bitmaps show, held against the descriptors and against every inode.

use std::ops::Range;

use rangemap::RangeSet;

use super::{Ext, groups::Group, is_set};
use crate::guest::{
    doubt::{Believed, Doubt, sound},
    free::Free,
};

const MAX_STRUCTURES: usize = 1 << 20;
const MISCOUNTED: &str = "a bitmap and its group's count differ";

impl Ext<'_> {
    pub(in crate::guest) fn free(&self) -> Believed<Free> {
        self.ensure_clean()?;
        let (structures, mut free) = (self.structures()?, Free::default());
        self.each_group(|group| {
            self.check_inode_bitmap(group)?;
            let runs = self.free_clusters(group, &structures)?;
            sound(total(&runs) == group.field(0xc, 0x2c, 2), MISCOUNTED)?;
            runs.iter().try_for_each(|clusters| free.push(self.bytes_of_clusters(clusters)?))
        })?;
        structures.iter().try_for_each(|clusters| free.spares(self.bytes_of_clusters(clusters)?))?;
        self.each_inode(&mut |inode| free.spares_inode(&inode?))?;
        Ok(free)
    }

    /// The clusters of superblocks, descriptors, bitmaps and inode tables. A group's own may lie in any other.
    fn structures(&self) -> Believed<RangeSet<u64>> {
        let table_blocks = (self.inodes_per_group * self.inode_size).div_ceil(self.block_size);
        let mut structures = RangeSet::new();
        self.each_group(|group| {
            self.check_descriptor(group)?;
            let own =
                [(group.block_bitmap(), 1), (group.inode_bitmap(), 1), (group.inode_table(), table_blocks)];
            let own = own.map(|(first, blocks)| first..first.saturating_add(blocks));
            for blocks in own.into_iter().chain([self.head_of(group.number)]) {
                sound(blocks.end <= self.blocks.end, "a group's descriptor points past its end")?;
                if !blocks.is_empty() {
                    structures.insert(self.clusters_of(blocks));
                }
            }
            if structures.len() > MAX_STRUCTURES { Err(Doubt::TooLarge) } else { Ok(()) }
        })?;
        Ok(structures)
    }

    fn free_clusters(&self, group: &Group, structures: &RangeSet<u64>) -> Believed<Vec<Range<u64>>> {
        let all = self.clusters_of(self.blocks_of(group.number));
        if !group.has_block_bitmap() {
            return Ok(structures.gaps(&all).collect());
        }
        let bits = self.blocks_per_group / self.blocks_per_cluster;
        let bitmap = self.checked_bitmap(group.block_bitmap(), bits, group.field(0x18, 0x38, 2))?;
        let runs = clear_runs(&bitmap, all.end - all.start).into_iter();
        Ok(runs.map(|run| all.start + run.start..all.start + run.end).collect())
    }

    /// It decides which inodes the block bitmaps are held against.
    fn check_inode_bitmap(&self, group: &Group) -> Believed<()> {
        let (mut unused, sum) = (self.inodes_per_group, group.field(0x1a, 0x3a, 2));
        if group.has_inode_bitmap() {
            let bitmap = self.checked_bitmap(group.inode_bitmap(), self.inodes_per_group, sum)?;
            unused = total(&clear_runs(&bitmap, self.inodes_per_group));
        }
        sound(unused == group.field(0xe, 0x2e, 2), MISCOUNTED)
    }

    fn clusters_of(&self, blocks: Range<u64>) -> Range<u64> {
        blocks.start / self.blocks_per_cluster..blocks.end.div_ceil(self.blocks_per_cluster)
    }

    /// The last cluster may be short.
    fn bytes_of_clusters(&self, clusters: &Range<u64>) -> Believed<Range<u64>> {
        let first = clusters.start * self.blocks_per_cluster;
        self.bytes_of(first, self.blocks.end.min(clusters.end * self.blocks_per_cluster) - first)
    }
}

fn total(runs: &[Range<u64>]) -> u64 {
    runs.iter().map(|run| run.end - run.start).sum()
}

/// The runs of clear bits among the first `bits`.
fn clear_runs(bitmap: &[u8], bits: u64) -> Vec<Range<u64>> {
    let (mut runs, mut bit) = (Vec::<Range<u64>>::new(), 0);
    while bit < bits {
        let is_even_byte = bit.is_multiple_of(8) && matches!(bitmap[bit as usize / 8], 0 | 0xff);
        let next = bits.min(bit + if is_even_byte { 8 } else { 1 });
        match runs.last_mut() {
            _ if is_set(bitmap, bit) => {}
            Some(last) if last.end == bit => last.end = next,
            _ => runs.push(bit..next),
        }
        bit = next;
    }
    runs
}
