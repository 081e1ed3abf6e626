//! The inodes in use, and their extents.

use std::ops::Range;

use super::{
    INODES_HEADER, Xfs,
    tree::{INODES, Met, records},
};
use crate::{
    guest::{
        doubt::{Believed, Doubt, sound},
        inode::{Inode, Visit},
    },
    input::big,
};

const INODES_PER_CHUNK: u64 = 64;
const BROKEN: &str = "an inode is broken";

impl Xfs<'_> {
    pub(in crate::guest) fn each_inode(&self, visit: Visit) -> Believed<()> {
        (0..self.groups).try_for_each(|group| self.inodes_of(group, visit).or_else(|doubt| visit(Err(doubt))))
    }

    fn inodes_of(&self, group: u64, visit: Visit) -> Believed<()> {
        let header = self.header(group, &INODES_HEADER)?;
        self.walk(&INODES, Some(group), big(&header, 20, 4), big(&header, 24, 4), &mut |met| {
            let Met::Record(chunk) = met else { return Ok(()) };
            // The inodes in the holes of a sparse chunk count as free.
            let used = !big(chunk, 8, 8);
            let Some(last) = used.checked_ilog2() else { return Ok(()) };
            let inodes =
                self.volume.read(self.start_of(group, chunk)?, u64::from(last + 1) * self.inode_size)?;
            let inodes = (0..INODES_PER_CHUNK).zip(inodes.chunks(self.inode_size as usize));
            inodes.filter(|(index, _)| used >> index & 1 == 1).try_for_each(|(_, raw)| visit(self.inode(raw)))
        })
    }

    /// The bytes of a chunk's inodes, used or not. Other things may lie in the holes of a sparse one.
    pub(super) fn parts_of(&self, group: u64, chunk: &[u8]) -> Believed<impl Iterator<Item = Range<u64>>> {
        const PARTS: u64 = 16;
        let (start, holes) = (self.start_of(group, chunk)?, big(chunk, 4, 2));
        let size = INODES_PER_CHUNK / PARTS * self.inode_size;
        let present = (0..PARTS).filter(move |part| holes >> part & 1 == 0);
        Ok(present.map(move |part| start + part * size..start + (part + 1) * size))
    }

    /// Where a chunk's first inode lies in the volume.
    fn start_of(&self, group: u64, chunk: &[u8]) -> Believed<u64> {
        let offset = big(chunk, 0, 4) * self.inode_size;
        Ok(self.bytes_of(self.address(group, offset / self.block_size)?, 1)?.start + offset % self.block_size)
    }

    fn inode(&self, raw: &[u8]) -> Believed<Inode> {
        const REGULAR: u64 = 0x8;
        const REALTIME: u64 = 0x1;
        const WIDE_COUNTS: u64 = 0x10;
        let field = |at, width| big(raw, at, width);
        let forks = &raw[if self.has_checksums { 176 } else { 100 }..];
        let split = Some(8 * usize::from(raw[82])).filter(|&split| split > 0).unwrap_or(forks.len());
        sound(raw.starts_with(b"IN") && split <= forks.len(), BROKEN)?;
        let (data, attributes) = forks.split_at(split);
        let (data_extents, attribute_extents) = match self.has_checksums && field(120, 8) & WIDE_COUNTS != 0 {
            true => (field(24, 8), field(76, 4)),
            false => (field(76, 4), field(80, 2)),
        };
        let mut inode =
            Inode { file_length: (field(2, 2) >> 12 == REGULAR).then(|| field(56, 8)), pieces: Vec::new() };
        // Such a file's data is on another device.
        if field(90, 2) & REALTIME == 0 {
            self.fork(data, raw[5], data_extents, true, &mut inode)?;
        }
        if !attributes.is_empty() {
            self.fork(attributes, raw[83], attribute_extents, false, &mut inode)?;
        }
        Ok(inode)
    }

    fn fork(&self, fork: &[u8], format: u8, extents: u64, is_data: bool, inode: &mut Inode) -> Believed<()> {
        const DEVICE: u8 = 0;
        const INLINE: u8 = 1;
        const LIST: u8 = 2;
        const TREE: u8 = 3;
        let mut meet = |met: Met| match met {
            Met::Block(bytes) => inode.add(None, bytes),
            Met::Record(extent) => {
                // One bit for "not yet written", 54 for the block in the file, 52 for the address, 21 for the length.
                let (high, low) = (big(extent, 0, 8), big(extent, 8, 8));
                let at = (is_data && high >> 63 == 0).then(|| (high >> 9).saturating_mul(self.block_size));
                inode.add(at, self.bytes_of((high % (1 << 9)) << 43 | low >> 21, low % (1 << 21))?)
            }
        };
        match format {
            DEVICE | INLINE => Ok(()),
            LIST => records(fork, 16, extents as usize)?.try_for_each(|extent| meet(Met::Record(extent))),
            TREE => self.walk_fork(fork, &mut meet),
            _ => Err(Doubt::Damaged(BROKEN)),
        }
    }
}
