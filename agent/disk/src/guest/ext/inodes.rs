//! The inodes in use, and their extent trees or block maps.

use super::{Ext, features::WIDE, groups::Group, is_set};
use crate::{
    guest::{
        doubt::{Believed, sound},
        inode::{Inode, Visit},
    },
    input::little,
};

/// A part of a table with no inode in use is not read.
const INODES_PER_READ: u64 = 64;
const BAD_BLOCKS_INODE: u64 = 1;
const HAS_EXTENTS: u64 = 0x8_0000;
const HAS_INLINE_DATA: u64 = 0x1000_0000;
const MAX_DEPTH: u64 = 5;
/// An extent that claims more blocks has this many fewer, and is not yet written.
const MAX_WRITTEN: u64 = 1 << 15;
const DIRECT_BLOCKS: usize = 12;

impl Ext<'_> {
    pub(in crate::guest) fn each_inode(&self, visit: Visit) -> Believed<()> {
        self.each_group(|group| match group.has_inode_bitmap() {
            true => self.inodes_of(group, visit).or_else(|doubt| visit(Err(doubt))),
            false => Ok(()),
        })
    }

    fn inodes_of(&self, group: &Group, visit: Visit) -> Believed<()> {
        let bitmap = self.read_block(group.inode_bitmap())?;
        let table = self.bytes_of(group.inode_table(), 1)?.start;
        for first in (0..self.inodes_per_group).step_by(INODES_PER_READ as usize) {
            let part = first..self.inodes_per_group.min(first + INODES_PER_READ);
            let Some(last) = part.clone().rfind(|&index| is_set(&bitmap, index)) else { continue };
            let inodes =
                self.volume.read(table + first * self.inode_size, (last + 1 - first) * self.inode_size)?;
            for (index, raw) in part.zip(inodes.chunks(self.inode_size as usize)) {
                if is_set(&bitmap, index) {
                    visit(self.inode(group.number * self.inodes_per_group + index + 1, raw))?;
                }
            }
        }
        Ok(())
    }

    pub(super) fn inode(&self, number: u64, raw: &[u8]) -> Believed<Inode> {
        const DIRECTORY: u64 = 0x4;
        const REGULAR: u64 = 0x8;
        const LINK: u64 = 0xa;
        let field = |at, width| little(raw, at, width);
        let (kind, flags, length) = (field(0, 2) >> 12, field(0x20, 4), field(4, 4) | field(0x6c, 4) << 32);
        let (map, is_file) = (&raw[0x28..0x64], kind == REGULAR && number >= self.first_inode);
        let mut inode = Inode { file_length: is_file.then_some(length), pieces: Vec::new() };
        let attributes = field(0x68, 4) | if self.has(WIDE) { field(0x76, 2) << 32 } else { 0 };
        if attributes != 0 {
            inode.add(None, self.bytes_of(attributes, 1)?)?;
        }
        // A device's number and a short link's target lie where others have their map.
        let has_map = matches!(kind, DIRECTORY | REGULAR)
            || (kind == LINK && length >= map.len() as u64)
            || number == BAD_BLOCKS_INODE;
        match () {
            _ if !has_map || flags & HAS_INLINE_DATA != 0 => {}
            _ if flags & HAS_EXTENTS != 0 => {
                self.extents(map, little(map, 6, 2).min(MAX_DEPTH), &mut inode)?
            }
            _ => {
                let mut at = 0;
                for (slot, pointer) in map.chunks(4).enumerate() {
                    let depth = (slot + 1).saturating_sub(DIRECT_BLOCKS) as u32;
                    at += self.mapped(little(pointer, 0, 4), depth, at, &mut inode)?;
                }
            }
        }
        Ok(inode)
    }

    fn extents(&self, node: &[u8], depth: u64, inode: &mut Inode) -> Believed<()> {
        const BROKEN: &str = "a file's extent tree is broken";
        let (count, entries) = (little(node, 2, 2) as usize, node[12..].chunks_exact(12));
        sound(little(node, 0, 2) == 0xf30a && little(node, 6, 2) == depth && count <= entries.len(), BROKEN)?;
        for entry in entries.take(count) {
            let field = |at, width| little(entry, at, width);
            if depth > 0 {
                let child = field(4, 4) | field(8, 2) << 32;
                inode.add(None, self.bytes_of(child, 1)?)?;
                self.extents(&self.read_block(child)?, depth - 1, inode)?;
                continue;
            }
            let (at, blocks) = match field(4, 2) {
                written @ ..=MAX_WRITTEN => (Some(field(0, 4) * self.block_size), written),
                unwritten => (None, unwritten - MAX_WRITTEN),
            };
            sound(blocks > 0, BROKEN)?;
            inode.add(at, self.bytes_of(field(8, 4) | field(6, 2) << 32, blocks)?)?;
        }
        Ok(())
    }

    /// Follows a pointer of a block map through `depth` blocks of pointers. Returns how many bytes it stands for.
    fn mapped(&self, block: u64, depth: u32, mut at: u64, inode: &mut Inode) -> Believed<u64> {
        if block != 0 {
            inode.add((depth == 0).then_some(at), self.bytes_of(block, 1)?)?;
        }
        if block != 0 && depth > 0 {
            for pointer in self.read_block(block)?.chunks(4) {
                at += self.mapped(little(pointer, 0, 4), depth - 1, at, inode)?;
            }
        }
        Ok((self.block_size / 4).pow(depth) * self.block_size)
    }
}
