//! Decides which bytes of a disk may be left out. Whatever is in doubt stays.

use std::{fs::File, io, ops::Range};

use blockferry_model::failure::Result;

use super::{
    doubt::{Believed, Doubt, alone},
    ext::Ext,
    fat::Fat,
    free::{Free, MAX_RANGES},
    swap,
    volume::{Allowance, Volume},
    xfs::Xfs,
};
use crate::{
    contents::{Contents, FileSystem, FileSystemKind, Length, ReadAt, SUPERBLOCKS, signatures},
    sparse,
};

/// Enough for over a hundred million inodes.
const MAX_READ: u64 = 64 << 30;

/// What the file systems on a disk have freed, and its swap. The default leaves nothing out.
#[derive(Default)]
pub struct Trim {
    free: Free,
    left_whole: Vec<(FileSystem, Doubt)>,
}

impl Trim {
    /// Reads a `dyn Disk`, or a `[u8]`. It fails only if that cannot be read.
    pub fn of(disk: &(impl ReadAt + ?Sized)) -> Result<Self> {
        let contents = Contents::of(disk)?;
        let trim = Self::with(&disk, &contents, true)?;
        // Only one swap area has the mark of hibernation, and none has if the guest's memory went to a file.
        let may_resume = |(_, doubt): &(_, Doubt)| matches!(doubt, Doubt::Hibernated | Doubt::Unclean(_));
        let has_swap = contents.file_systems.iter().any(|found| found.kind == FileSystemKind::Swap);
        if has_swap && trim.left_whole.iter().any(may_resume) {
            Self::with(&disk, &contents, false)
        } else {
            Ok(trim)
        }
    }

    fn with(disk: &dyn ReadAt, contents: &Contents, is_shut_down: bool) -> Result<Self> {
        let (mut trim, mut in_order) = (Self::default(), contents.file_systems.clone());
        in_order.sort_by_key(|found| found.offset);
        for found in in_order {
            match trim.add(disk, contents, &found, is_shut_down) {
                Ok(()) => {}
                Err(Doubt::Unread(failure)) => return Err(failure),
                Err(doubt) => trim.left_whole.push((found, doubt)),
            }
        }
        Ok(trim)
    }

    fn add(
        &mut self,
        disk: &dyn ReadAt,
        contents: &Contents,
        found: &FileSystem,
        is_shut_down: bool,
    ) -> Believed<()> {
        use FileSystemKind as Kind;
        let read: fn(Volume, &[u8]) -> Believed<Free> = match found.kind {
            Kind::Ext2 | Kind::Ext3 | Kind::Ext4 => |volume, _| Ext::open(volume)?.free(),
            Kind::Xfs => |volume, _| Xfs::open(volume)?.free(),
            Kind::Fat => |volume, start| Fat::open(volume, start)?.free(),
            Kind::Swap if is_shut_down => swap::free,
            Kind::Swap => |volume, start| swap::free(volume, start).and(Err(Doubt::MayResume)),
            // These are written once, and free nothing.
            Kind::Iso9660 | Kind::Squashfs | Kind::Erofs => return Ok(()),
            _ => return Err(Doubt::Unknown("only ext2 to ext4, XFS, FAT and swap are read".into())),
        };
        let start = disk.padded(found.offset, SUPERBLOCKS).map_err(Doubt::Unread)?;
        alone(contents.has_room_for(found), "it runs past the end of its partition or of the disk")?;
        alone(contents.is_alone(found), "it overlaps another file system, another partition or their table")?;
        alone(signatures(&start) == 1, "it also has the signature of something else")?;
        alone(!contents.ends_as_raid(disk, found).map_err(Doubt::Unread)?, "it is part of a RAID")?;
        alone(!contents.has_two_readings(), "its table makes sense with sectors of 512 and of 4096 bytes")?;
        // A sound one has nothing read more than a few times, though the smallest read counts as a block.
        let length = found.length.map_or(0, |length| length.0);
        let allowance = Allowance::new(Length(length.saturating_mul(16).min(MAX_READ)));
        let volume = Volume::of(disk, found, &allowance);
        let free = read(volume, &start)?;
        if self.ranges().len() + free.ranges().len() > MAX_RANGES {
            return Err(Doubt::TooLarge);
        }
        free.ranges().iter().try_for_each(|bytes| self.free.push(volume.on_disk(bytes)))
    }

    /// The bytes that are left out: in order, apart from each other, and within the disk.
    pub fn ranges(&self) -> &[Range<u64>] {
        self.free.ranges()
    }

    /// Whether all these bytes are left out, so that they need not be read.
    pub fn covers(&self, bytes: Range<u64>) -> bool {
        self.free.covers(bytes)
    }

    /// Zeroes what is left out of the disk's bytes from `offset` on.
    pub fn apply(&self, offset: u64, bytes: &mut [u8]) {
        for part in self.free.within(offset..offset + bytes.len() as u64) {
            bytes[(part.start - offset) as usize..(part.end - offset) as usize].fill(0);
        }
    }

    /// The same, for a raw copy of the disk.
    pub fn apply_to_file(&self, copy: &File) -> io::Result<()> {
        self.ranges().iter().try_for_each(|bytes| sparse::erase(copy, bytes))
    }

    /// One for each file system that is left whole, on the disk that is called `name`.
    pub fn warnings(&self, name: &str) -> Vec<String> {
        let warning = |(found, doubt): &(FileSystem, Doubt)| {
            let partition =
                found.partition.map(|number| format!("partition {number} of ")).unwrap_or_default();
            format!("the {} in {partition}{name} is left whole, not trimmed, since {doubt}", found.kind)
        };
        self.left_whole.iter().map(warning).collect()
    }
}
