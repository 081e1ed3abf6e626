//! The free space that each group's two trees show, held against each other, the other trees and every inode.

use std::ops::Range;

use super::{
    INODES_HEADER, SPACE_HEADER, Xfs,
    tree::{FREE_BY_PLACE, FREE_BY_SIZE, FREE_INODES, INODES, Met, OWNERS, SHARES},
};
use crate::{
    guest::{
        doubt::{Believed, clean, sound},
        free::Free,
    },
    input::big,
};

/// Stands for no block, or no inode.
const NONE: u64 = 0xffff_ffff;
const HEADER_SECTORS: u64 = 4;

impl Xfs<'_> {
    pub(in crate::guest) fn free(&self) -> Believed<Free> {
        self.ensure_clean()?;
        let mut free = Free::default();
        for group in 0..self.groups {
            let (space, inodes) = (self.header(group, &SPACE_HEADER)?, self.header(group, &INODES_HEADER)?);
            let mut unlinked = inodes[40..296].chunks(4);
            clean(unlinked.all(|first| big(first, 0, 4) == NONE), "it has orphaned inodes")?;
            self.add_free(group, &space, &mut free)?;
            let start = self.extent(group, 0, 1)?.start;
            free.spares(start..start + HEADER_SECTORS * self.sector_size)?;
            self.check_trees(group, &space, &inodes, &free)?;
            self.check_free_list(group, &space, &free)?;
        }
        free.spares(self.log()?)?;
        self.each_inode(&mut |inode| free.spares_inode(&inode?))?;
        Ok(free)
    }

    fn add_free(&self, group: u64, space: &[u8], free: &mut Free) -> Believed<()> {
        const DIFFER: &str = "its accounts of free space differ";
        let field = |at| big(space, at, 4);
        let (mut by_place, mut by_size, mut last) = (0, 0, (0, 0));
        self.walk(&FREE_BY_PLACE, Some(group), field(16), field(28), &mut |met| {
            let Met::Record(record) = met else { return Ok(()) };
            by_place += big(record, 4, 4);
            free.push(self.extent(group, big(record, 0, 4), big(record, 4, 4))?)
        })?;
        self.walk(&FREE_BY_SIZE, Some(group), field(20), field(32), &mut |met| {
            let Met::Record(record) = met else { return Ok(()) };
            let (first, blocks) = (big(record, 0, 4), big(record, 4, 4));
            by_size += blocks;
            let is_in_order = std::mem::replace(&mut last, (blocks, first)) < (blocks, first);
            sound(is_in_order && free.covers(self.extent(group, first, blocks)?), DIFFER)
        })?;
        sound(by_place == field(52) && by_size == field(52), DIFFER)
    }

    fn check_trees(&self, group: u64, space: &[u8], inodes: &[u8], free: &Free) -> Believed<()> {
        let has = |feature: u64| self.has_checksums && self.field(212, 4) & feature != 0;
        // Whether the file system has the tree, and where which header has its root and its height.
        for (tree, is_there, header, root, levels) in [
            (&FREE_BY_PLACE, true, space, 16, 28),
            (&FREE_BY_SIZE, true, space, 20, 32),
            (&FREE_INODES, has(0x1), inodes, 328, 332),
            (&OWNERS, has(0x2), space, 24, 36),
            (&SHARES, has(0x4), space, 88, 92),
        ] {
            if is_there {
                self.walk(tree, Some(group), big(header, root, 4), big(header, levels, 4), &mut |met| {
                    match met {
                        Met::Block(bytes) => free.spares(bytes),
                        Met::Record(_) => Ok(()),
                    }
                })?;
            }
        }
        self.walk(&INODES, Some(group), big(inodes, 20, 4), big(inodes, 24, 4), &mut |met| match met {
            Met::Block(bytes) => free.spares(bytes),
            Met::Record(chunk) => self.parts_of(group, chunk)?.try_for_each(|bytes| free.spares(bytes)),
        })
    }

    /// The AGFL: a ring of the blocks that are set aside for the trees to grow into. They are not free, and are kept.
    fn check_free_list(&self, group: u64, space: &[u8], free: &Free) -> Believed<()> {
        let sector = self.sector(group, 3)?;
        self.check(&sector, 32, "an allocation group's free list fails its checksum")?;
        let slots = sector[if self.has_checksums { 36 } else { 0 }..].chunks(4).map(|slot| big(slot, 0, 4));
        let (first, count) = (big(space, 40, 4) as usize, big(space, 48, 4) as usize);
        sound(first < slots.len() && count <= slots.len(), "an allocation group's free list is broken")?;
        // Kernels before 4.5 left the ring's last slot unused.
        let mut blocks = slots.cycle().skip(first).take(count).filter(|&block| block != NONE);
        blocks.try_for_each(|block| free.spares(self.extent(group, block, 1)?))
    }

    fn extent(&self, group: u64, first: u64, blocks: u64) -> Believed<Range<u64>> {
        self.bytes_of(self.address(group, first)?, blocks)
    }
}
