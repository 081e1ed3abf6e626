//! Whether the bitmaps are the whole truth: the file system was shut down, and has nothing that is not understood.

use super::{
    Ext,
    features::{HAS_JOURNAL, NEEDS_RECOVERY, ORPHAN_PRESENT, ensure_known},
};
use crate::{
    guest::doubt::{Believed, clean, sound, understood},
    input::big,
};

const UNREPLAYED: &str = "its journal has not been replayed";

impl Ext<'_> {
    pub(super) fn ensure_clean(&self) -> Believed<()> {
        const UNMOUNTED: u64 = 0x1;
        const HAS_ERRORS: u64 = 0x2;
        const HURD: u64 = 1;
        self.check_superblock()?;
        ensure_known(&self.superblock)?;
        understood(self.field(0x48, 4) != HURD, "it has the inodes of the Hurd")?;
        clean(!self.has(NEEDS_RECOVERY), UNREPLAYED)?;
        clean(self.field(0x3a, 2) & HAS_ERRORS == 0, "it is marked as having errors")?;
        clean(self.field(0x3a, 2) == UNMOUNTED, "it was not unmounted")?;
        clean(self.field(0xe8, 4) == 0 && !self.has(ORPHAN_PRESENT), "it has orphaned inodes")?;
        if self.has(HAS_JOURNAL) { self.ensure_journal_is_empty() } else { Ok(()) }
    }

    /// e2fsck offers to replay a journal that has anything in it, whatever the superblock says.
    fn ensure_journal_is_empty(&self) -> Believed<()> {
        const MAGIC: u64 = 0xc03b_3998;
        let number = self.field(0xe0, 4);
        understood(number != 0, "its journal is on another device")?;
        let (in_group, index) = ((number - 1) / self.inodes_per_group, (number - 1) % self.inodes_per_group);
        let mut header = Vec::new();
        self.each_group(|group| {
            if group.number == in_group {
                let at = self.bytes_of(group.inode_table(), 1)?.start + index * self.inode_size;
                let journal = self.inode(number, &self.volume.read(at, self.inode_size)?)?;
                if let Some(first) = journal.pieces.iter().find(|piece| piece.at == Some(0)) {
                    header = self.volume.read(first.bytes.start, 1024)?;
                }
            }
            Ok(())
        })?;
        sound(!header.is_empty() && big(&header, 0, 4) == MAGIC, "its journal has no header")?;
        clean(big(&header, 0x1c, 4) == 0, UNREPLAYED)
    }
}
