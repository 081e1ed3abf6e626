//! Whether a file system's bytes are its alone. If not, what it calls free may be another's data.

use std::ops::Range;

use blockferry_model::failure::Result;

use super::{Contents, FileSystem, Offset, Partition, ReadAt, TableKind};

const RAID_MAGIC: u32 = 0xa92b_4efc;

impl Contents {
    /// Whether it ends within its partition and the disk.
    pub(crate) fn has_room_for(&self, found: &FileSystem) -> bool {
        self.bytes_of(found).end <= self.room_of(found).end.min(Offset(self.size.0))
    }

    /// Whether no other file system, no other partition and no part of the table lies in it.
    pub(crate) fn is_alone(&self, found: &FileSystem) -> bool {
        let Some(number) = found.partition else {
            // Some tools give a bare FAT a table whose one partition is that FAT. Under any other table, a file system
            // that begins with the disk is a hybrid, or is left from before.
            return self.table != Some(TableKind::Gpt)
                && self.partitions.iter().all(|partition| partition.offset == Offset(0));
        };
        let holds_it = |other: u32| other == number || (number > 4 && Some(other) == self.framing.extended);
        let partitions = self.partitions.iter().filter(|other| !holds_it(other.number)).map(Partition::bytes);
        let others =
            self.file_systems.iter().filter(|other| *other != found).map(|other| self.bytes_of(other));
        let own = self.bytes_of(found);
        (partitions.chain(others).chain(self.framing.reserved.iter().cloned()))
            .all(|other| other.end <= own.start || own.end <= other.start)
    }

    /// Whether its room ends with the superblock of Linux's RAID, in version 0.90 or 1.0.
    pub(crate) fn ends_as_raid(&self, disk: &dyn ReadAt, found: &FileSystem) -> Result<bool> {
        let room = self.room_of(found).end.0.min(self.size.0).saturating_sub(found.offset.0);
        for at in [(room & !0xffff).saturating_sub(0x10000), room.saturating_sub(8192) & !4095] {
            let magic = disk.padded(Offset(found.offset.0 + at), 4)?;
            if magic == RAID_MAGIC.to_le_bytes() || magic == RAID_MAGIC.to_be_bytes() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Whether the partitions may as well lie elsewhere.
    pub(crate) fn has_two_readings(&self) -> bool {
        self.framing.has_two_readings
    }

    /// One that does not say how long it is may fill its room.
    fn bytes_of(&self, found: &FileSystem) -> Range<Offset> {
        found.offset..found.length.map_or(self.room_of(found).end, |length| found.offset.after(length))
    }

    fn room_of(&self, found: &FileSystem) -> Range<Offset> {
        let partition = self.partitions.iter().find(|partition| Some(partition.number) == found.partition);
        partition.map_or(Offset(0)..Offset(self.size.0), Partition::bytes)
    }
}

impl Partition {
    fn bytes(&self) -> Range<Offset> {
        self.offset..self.offset.after(self.length)
    }
}
