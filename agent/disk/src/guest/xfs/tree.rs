//! Walks the B+trees in which XFS keeps nearly everything.

use std::ops::Range;

use super::Xfs;
use crate::{
    guest::doubt::{Believed, sound},
    input::big,
};

const MAX_LEVELS: u64 = 16;
const BROKEN: &str = "one of its trees is broken";

/// One kind of tree. Sizes are in bytes.
pub(super) struct Tree {
    /// In version 4, and in version 5.
    magics: [&'static [u8; 4]; 2],
    record: usize,
    key: usize,
}

pub(super) const INODES: Tree = Tree { magics: [b"IABT", b"IAB3"], record: 16, key: 4 };
pub(super) const FREE_INODES: Tree = Tree { magics: [b"FIBT", b"FIB3"], record: 16, key: 4 };
pub(super) const FREE_BY_PLACE: Tree = Tree { magics: [b"ABTB", b"AB3B"], record: 8, key: 8 };
pub(super) const FREE_BY_SIZE: Tree = Tree { magics: [b"ABTC", b"AB3C"], record: 8, key: 8 };
/// Its records may overlap, so a node has a lowest and a highest key for each child.
pub(super) const OWNERS: Tree = Tree { magics: [b"RMB3"; 2], record: 24, key: 40 };
pub(super) const SHARES: Tree = Tree { magics: [b"R3FC"; 2], record: 12, key: 4 };
const EXTENTS: Tree = Tree { magics: [b"BMAP", b"BMA3"], record: 16, key: 8 };

pub(super) enum Met<'a> {
    /// The bytes of the volume that a block of the tree itself takes.
    Block(Range<u64>),
    Record(&'a [u8]),
}

type Meet<'a> = &'a mut dyn FnMut(Met) -> Believed<()>;

impl Xfs<'_> {
    /// Meets the records under `pointer` in order. A group's tree has short pointers, which count from the group's
    /// start. A file's has whole addresses, and no `group`.
    pub(super) fn walk(
        &self,
        tree: &Tree,
        group: Option<u64>,
        pointer: u64,
        levels: u64,
        meet: Meet,
    ) -> Believed<()> {
        sound((1..=MAX_LEVELS).contains(&levels), BROKEN)?;
        let (address, width, header_sizes, checksum_at) = match group {
            Some(group) => (self.address(group, pointer)?, 4, [16, 56], 52),
            None => (pointer, 8, [24, 72], 64),
        };
        let (bytes, version) = (self.bytes_of(address, 1)?, usize::from(self.has_checksums));
        let block = self.volume.read(bytes.start, self.block_size)?;
        sound(block.starts_with(tree.magics[version]) && big(&block, 4, 2) == levels - 1, BROKEN)?;
        self.check(&block, checksum_at, "one of its trees fails its checksum")?;
        // A block of version 5 names its own sector, which shows one that was written to the wrong place.
        sound(!self.has_checksums || big(&block, 8 + 2 * width, 8) == bytes.start / 512, BROKEN)?;
        meet(Met::Block(bytes))?;
        let (count, body) = (big(&block, 6, 2) as usize, &block[header_sizes[version]..]);
        if levels == 1 {
            return records(body, tree.record, count)?.try_for_each(|record| meet(Met::Record(record)));
        }
        pointers(body, tree, width, count)?
            .try_for_each(|child| self.walk(tree, group, child, levels - 1, meet))
    }

    /// Meets the extents of an inode's fork that holds the root of a tree.
    pub(super) fn walk_fork(&self, fork: &[u8], meet: Meet) -> Believed<()> {
        sound(fork.len() >= 4, BROKEN)?;
        let (levels, count) = (big(fork, 0, 2), big(fork, 2, 2) as usize);
        pointers(&fork[4..], &EXTENTS, 8, count)?
            .try_for_each(|child| self.walk(&EXTENTS, None, child, levels, meet))
    }
}

pub(super) fn records(body: &[u8], size: usize, count: usize) -> Believed<impl Iterator<Item = &[u8]>> {
    sound(count <= body.len() / size, BROKEN)?;
    Ok(body.chunks_exact(size).take(count))
}

/// They follow the room for as many keys as the node could have.
fn pointers(body: &[u8], tree: &Tree, width: usize, count: usize) -> Believed<impl Iterator<Item = u64>> {
    let room = body.len() / (tree.key + width);
    sound((1..=room).contains(&count), BROKEN)?;
    Ok(records(&body[room * tree.key..], width, count)?.map(move |pointer| big(pointer, 0, width)))
}
