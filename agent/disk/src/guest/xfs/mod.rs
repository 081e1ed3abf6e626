//! XFS, versions 4 and 5. This file has the superblock, and the geometry that follows from it.

mod clean;
mod free;
mod inodes;
mod log;
mod tree;

use std::ops::Range;

use crc::{CRC_32_ISCSI, Crc, Table};

use super::{
    doubt::{Believed, Doubt, sound},
    volume::Volume,
};
use crate::input::{big, little};

const MAX_GROUPS: u64 = 1 << 20;

/// A sector at the start of each allocation group.
struct Header {
    sector: u64,
    magic: &'static [u8; 4],
    checksum_at: usize,
}

/// The AGF.
const SPACE_HEADER: Header = Header { sector: 1, magic: b"XAGF", checksum_at: 216 };
/// The AGI.
const INODES_HEADER: Header = Header { sector: 2, magic: b"XAGI", checksum_at: 312 };

pub(super) struct Xfs<'a> {
    volume: Volume<'a>,
    superblock: Vec<u8>,
    /// Version 5 has them, and longer headers to hold them.
    has_checksums: bool,
    /// In bytes, as the next two are.
    block_size: u64,
    sector_size: u64,
    inode_size: u64,
    blocks: u64,
    groups: u64,
    blocks_per_group: u64,
    /// A block's address has its group above this many bits.
    group_shift: u64,
}

impl<'a> Xfs<'a> {
    pub(super) fn open(volume: Volume<'a>) -> Believed<Self> {
        let superblock = volume.read(0, 512)?;
        let field = |at, width| big(&superblock, at, width);
        let xfs = Self {
            volume,
            has_checksums: field(100, 2) & 0xf == 5,
            block_size: field(4, 4),
            sector_size: field(102, 2),
            inode_size: field(104, 2),
            blocks: field(8, 8),
            groups: field(88, 4),
            blocks_per_group: field(84, 4),
            group_shift: field(124, 1),
            superblock,
        };
        sound(xfs.makes_sense(), "its superblock makes no sense")?;
        if xfs.groups > MAX_GROUPS { Err(Doubt::TooLarge) } else { Ok(xfs) }
    }

    fn makes_sense(&self) -> bool {
        let is_size = |size: u64, least, most| size.is_power_of_two() && (least..=most).contains(&size);
        is_size(self.block_size, 512, 1 << 16)
            && is_size(self.sector_size, 512, self.block_size)
            && is_size(self.inode_size, 256, self.block_size.min(2048))
            && (64..=(1 << 40) / self.block_size).contains(&self.blocks_per_group)
            && self.group_shift == u64::from(self.blocks_per_group.next_power_of_two().ilog2())
            && self.groups == self.blocks.div_ceil(self.blocks_per_group)
    }

    fn field(&self, at: usize, width: usize) -> u64 {
        big(&self.superblock, at, width)
    }

    fn blocks_in(&self, group: u64) -> u64 {
        self.blocks.saturating_sub(group.saturating_mul(self.blocks_per_group)).min(self.blocks_per_group)
    }

    fn address(&self, group: u64, block: u64) -> Believed<u64> {
        sound(block < self.blocks_in(group), "it points outside an allocation group")?;
        Ok(group << self.group_shift | block)
    }

    fn bytes_of(&self, address: u64, blocks: u64) -> Believed<Range<u64>> {
        let (group, first) = (address >> self.group_shift, address % (1 << self.group_shift));
        sound(
            blocks > 0 && first + blocks <= self.blocks_in(group),
            "it points outside an allocation group",
        )?;
        self.volume.units(group * self.blocks_per_group + first, blocks, self.block_size)
    }

    fn sector(&self, group: u64, sector: u64) -> Believed<Vec<u8>> {
        let at = group * self.blocks_per_group * self.block_size + sector * self.sector_size;
        self.volume.read(at, self.sector_size)
    }

    fn header(&self, group: u64, header: &Header) -> Believed<Vec<u8>> {
        let sector = self.sector(group, header.sector)?;
        let is_this_group = big(&sector, 8, 4) == group && big(&sector, 12, 4) == self.blocks_in(group);
        sound(sector.starts_with(header.magic) && is_this_group, "an allocation group's header is broken")?;
        self.check(&sector, header.checksum_at, "an allocation group's header fails its checksum")?;
        Ok(sector)
    }

    /// Holds a structure against the checksum that it has at `at`, if this version has any.
    fn check(&self, bytes: &[u8], at: usize, otherwise: &'static str) -> Believed<()> {
        static CRC32C: Crc<u32, Table<16>> = Crc::<u32, Table<16>>::new(&CRC_32_ISCSI);
        if !self.has_checksums {
            return Ok(());
        }
        let mut digest = CRC32C.digest();
        [&bytes[..at], &[0; 4], &bytes[at + 4..]].into_iter().for_each(|part| digest.update(part));
        sound(u64::from(digest.finalize()) == little(bytes, at, 4), otherwise)
    }
}
