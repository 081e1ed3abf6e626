//! Block groups: their descriptors, and where copies of those and of the superblock lie.

use std::ops::Range;

use super::{
    Ext, SUPERBLOCK,
    features::{GDT_CSUM, META_BG, METADATA_CSUM, SPARSE_SUPER, SPARSE_SUPER2},
};
use crate::{guest::doubt::Believed, input::little};

pub(super) struct Group<'a> {
    pub(super) number: u64,
    pub(super) descriptor: &'a [u8],
    /// Only a descriptor that has a checksum may say that a bitmap was never written.
    may_be_lazy: bool,
}

impl Group<'_> {
    /// A number in two halves of `width`. A short descriptor has only the lower.
    pub(super) fn field(&self, low: usize, high: usize, width: usize) -> u64 {
        let upper = if self.descriptor.len() > high { little(self.descriptor, high, width) } else { 0 };
        little(self.descriptor, low, width) | upper << (8 * width)
    }

    pub(super) fn block_bitmap(&self) -> u64 {
        self.field(0x0, 0x20, 4)
    }

    pub(super) fn inode_bitmap(&self) -> u64 {
        self.field(0x4, 0x24, 4)
    }

    pub(super) fn inode_table(&self) -> u64 {
        self.field(0x8, 0x28, 4)
    }

    pub(super) fn has_inode_bitmap(&self) -> bool {
        !self.may_be_lazy || self.descriptor[0x12] & 0x1 == 0
    }

    pub(super) fn has_block_bitmap(&self) -> bool {
        !self.may_be_lazy || self.descriptor[0x12] & 0x2 == 0
    }
}

impl Ext<'_> {
    pub(super) fn each_group(&self, mut visit: impl FnMut(&Group) -> Believed<()>) -> Believed<()> {
        let may_be_lazy = self.has(GDT_CSUM) || self.has(METADATA_CSUM);
        for index in 0..self.descriptor_blocks() {
            let first = index * self.descriptors_per_block();
            let block = match self.is_in_own_groups(index) {
                true => self.after_superblock(first),
                false => self.after_superblock(0) + index,
            };
            let descriptors = self.read_block(block)?;
            for (number, descriptor) in
                (first..self.group_count()).zip(descriptors.chunks(self.descriptor_size as usize))
            {
                visit(&Group { number, descriptor, may_be_lazy })?;
            }
        }
        Ok(())
    }

    pub(super) fn blocks_of(&self, group: u64) -> Range<u64> {
        let start = self.blocks.start + group * self.blocks_per_group;
        start..self.blocks.end.min(start + self.blocks_per_group)
    }

    /// The blocks at a group's start that hold a superblock, descriptors, and room for more of those.
    pub(super) fn head_of(&self, group: u64) -> Range<u64> {
        let per_block = self.descriptors_per_block();
        let descriptors = match () {
            _ if self.is_in_own_groups(group / per_block) => {
                u64::from([0, 1, per_block - 1].contains(&(group % per_block)))
            }
            _ if !self.has_superblock(group) => 0,
            _ if self.has(META_BG) => self.field(0x104, 4),
            _ => self.descriptor_blocks() + self.field(0xce, 2),
        };
        self.blocks_of(group).start..self.blocks.end.min(self.after_superblock(group) + descriptors)
    }

    fn descriptors_per_block(&self) -> u64 {
        self.block_size / self.descriptor_size
    }

    fn descriptor_blocks(&self) -> u64 {
        self.group_count().div_ceil(self.descriptors_per_block())
    }

    /// Whether this block of descriptors lies among the groups that it describes, not in the table at the start.
    fn is_in_own_groups(&self, index: u64) -> bool {
        self.has(META_BG) && index >= self.field(0x104, 4)
    }

    fn after_superblock(&self, group: u64) -> u64 {
        match group {
            0 => SUPERBLOCK / self.block_size + 1,
            _ => self.blocks_of(group).start + u64::from(self.has_superblock(group)),
        }
    }

    fn has_superblock(&self, group: u64) -> bool {
        if self.has(SPARSE_SUPER2) {
            return [0, self.field(0x24c, 4), self.field(0x250, 4)].contains(&group);
        }
        let is_power_of = |base: u64| base.pow(group.ilog(base)) == group;
        group == 0 || !self.has(SPARSE_SUPER) || [3, 5, 7].into_iter().any(is_power_of)
    }
}
