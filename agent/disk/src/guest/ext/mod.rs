//! ext2, ext3 and ext4. This file has the superblock, and the geometry that follows from it.

mod checksums;
mod clean;
mod features;
mod free;
mod groups;
mod inodes;

use std::ops::Range;

use features::{BIGALLOC, Feature, JOURNAL_DEVICE, WIDE};

use super::{
    doubt::{Believed, Doubt, sound, understood},
    volume::Volume,
};
use crate::input::little;

const SUPERBLOCK: u64 = 1024;
/// 256 TiB in groups of the usual size.
const MAX_GROUPS: u64 = 1 << 21;

pub(super) struct Ext<'a> {
    volume: Volume<'a>,
    superblock: Vec<u8>,
    /// In bytes, as the next two are.
    block_size: u64,
    inode_size: u64,
    descriptor_size: u64,
    /// The blocks that are in groups.
    blocks: Range<u64>,
    blocks_per_group: u64,
    /// A bit of a block bitmap stands for this many blocks.
    blocks_per_cluster: u64,
    inodes_per_group: u64,
    /// Those before it are the file system's own.
    first_inode: u64,
}

impl<'a> Ext<'a> {
    pub(super) fn open(volume: Volume<'a>) -> Believed<Self> {
        const SENSELESS: &str = "its superblock makes no sense";
        let superblock = volume.read(SUPERBLOCK, 1024)?;
        let field = |at, width| little(&superblock, at, width);
        let has = |feature: Feature| feature.is_in(&superblock);
        understood(!has(JOURNAL_DEVICE), "it is the journal of another file system")?;
        let block_bits = field(0x18, 4);
        let cluster_bits = if has(BIGALLOC) { field(0x1c, 4) } else { block_bits };
        sound(block_bits <= 6 && (block_bits..=20).contains(&cluster_bits), SENSELESS)?;
        let is_original = field(0x4c, 4) == 0;
        let ext = Self {
            volume,
            block_size: 1024 << block_bits,
            inode_size: if is_original { 128 } else { field(0x58, 2) },
            descriptor_size: if has(WIDE) { field(0xfe, 2) } else { 32 },
            blocks: field(0x14, 4)..field(4, 4) | if has(WIDE) { field(0x150, 4) << 32 } else { 0 },
            blocks_per_group: field(0x20, 4),
            blocks_per_cluster: 1 << (cluster_bits - block_bits),
            inodes_per_group: field(0x28, 4),
            first_inode: if is_original { 11 } else { field(0x54, 4) },
            superblock,
        };
        sound(ext.makes_sense(), SENSELESS)?;
        if ext.group_count() > MAX_GROUPS { Err(Doubt::TooLarge) } else { Ok(ext) }
    }

    fn makes_sense(&self) -> bool {
        let (bits, clusters) = (8..=8 * self.block_size, self.field(0x24, 4));
        let is_size = |size: u64, least, most| size.is_power_of_two() && (least..=most).contains(&size);
        is_size(self.inode_size, 128, self.block_size)
            && is_size(self.descriptor_size, if self.has(WIDE) { 64 } else { 32 }, 1024)
            && bits.contains(&self.inodes_per_group)
            && bits.contains(&clusters)
            && self.blocks_per_group == clusters * self.blocks_per_cluster
            && self.blocks.start == u64::from(self.block_size * self.blocks_per_cluster == SUPERBLOCK)
            && !self.blocks.is_empty()
    }

    fn field(&self, at: usize, width: usize) -> u64 {
        little(&self.superblock, at, width)
    }

    fn has(&self, feature: Feature) -> bool {
        feature.is_in(&self.superblock)
    }

    fn group_count(&self) -> u64 {
        (self.blocks.end - self.blocks.start).div_ceil(self.blocks_per_group)
    }

    fn bytes_of(&self, first: u64, blocks: u64) -> Believed<Range<u64>> {
        self.volume.units(first, blocks, self.block_size)
    }

    fn read_block(&self, block: u64) -> Believed<Vec<u8>> {
        self.volume.read(block.saturating_mul(self.block_size), self.block_size)
    }
}

fn is_set(bitmap: &[u8], bit: u64) -> bool {
    bitmap[bit as usize / 8] >> (bit % 8) & 1 == 1
}
