//! Whether a file system's bytes are its alone. If not, what it calls free may be another's data.

use std::ops::Range;

use super::{Contents, FileSystem, Offset, Partition, TableKind};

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
