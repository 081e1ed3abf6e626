//! Finds the files that lie in several pieces, so that a compressed stream can be put together.

use std::ops::Range;

use blockferry_model::block::{Blocks, MAX_SIZE};

use super::{
    doubt::{Believed, Doubt},
    ext::Ext,
    inode::Inode,
    volume::{Allowance, Volume},
    xfs::Xfs,
};
use crate::{
    bytes::Image,
    contents::{Contents, FileSystemKind, Length},
};

/// Enough for two to four million inodes.
const MAX_READ: Length = Length(1 << 30);
const MAX_RANGES: usize = 1 << 20;

/// The bytes on the disk of each regular file of ext2, ext3, ext4 or XFS that is not in one piece: in the file's own
/// order, and as far as its end or its first hole.
///
/// It is only a hint, and leaves out whatever cannot be read or makes no sense. No range is empty or passes `size`, and
/// together they have at most `size` bytes. Ranges may overlap, since files can share blocks.
pub fn scattered_files(image: &dyn Blocks, size: u64) -> Vec<Vec<Range<u64>>> {
    let (disk, allowance) = (Image(image, Length(size.min(MAX_SIZE))), Allowance::new(MAX_READ));
    let (mut files, mut ranges_left, mut bytes_left) = (Vec::new(), MAX_RANGES, size);
    for found in Contents::of(&disk).map(|contents| contents.file_systems).unwrap_or_default() {
        let volume = Volume::of(&disk, &found, &allowance);
        let mut visit = |inode: Believed<Inode>| {
            let content = match inode {
                Err(_) if allowance.is_spent() => return Err(Doubt::TooLarge),
                // Storage that fails may take long over each failure.
                Err(unread @ Doubt::Unread(_)) => return Err(unread),
                inode => inode.unwrap_or_default().content(),
            };
            let bytes: u64 = content.iter().map(|range| range.end - range.start).sum();
            if (2..=ranges_left).contains(&content.len()) && bytes <= bytes_left {
                (ranges_left, bytes_left) = (ranges_left - content.len(), bytes_left - bytes);
                files.push(content.iter().map(|range| volume.on_disk(range)).collect());
            }
            Ok(())
        };
        // What was found before a walk ended is as good a hint as any.
        let _ = match found.kind {
            FileSystemKind::Ext2 | FileSystemKind::Ext3 | FileSystemKind::Ext4 => {
                Ext::open(volume).and_then(|ext| ext.each_inode(&mut visit))
            }
            FileSystemKind::Xfs => Xfs::open(volume).and_then(|xfs| xfs.each_inode(&mut visit)),
            _ => Ok(()),
        };
    }
    files
}
