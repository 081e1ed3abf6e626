//! Finds the partitions and file systems on a disk.
//!
//! It needs only [`ReadAt`]. The guest wrote all that it reads, so every count is bounded, and a structure
//! that makes no sense is simply not found.

mod file_system;
mod gpt;
mod mbr;
mod overlap;
mod read_at;
mod report;
#[cfg(test)]
mod tests;

use std::ops::Range;

use blockferry_model::failure::Result;
pub use file_system::FileSystemKind;
pub(crate) use file_system::{SWAP_MAGIC, signatures, swap_header};
pub(crate) use read_at::{Length, Offset, ReadAt};
use serde::Serialize;

/// How much of a volume's start holds the superblock of every kind of file system that is known here.
pub(crate) const SUPERBLOCKS: u64 = 68 << 10;
/// As many as Linux takes from one disk.
const MAX_PARTITIONS: usize = 256;
const SECTOR_SIZES: [u64; 2] = [512, 4096];

#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Contents {
    /// The disk's own.
    pub size: Length,
    pub table: Option<TableKind>,
    pub partitions: Vec<Partition>,
    pub file_systems: Vec<FileSystem>,
    #[serde(skip)]
    framing: Framing,
}

/// What a table has besides its partitions.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Framing {
    /// Where a GPT's second copy ends.
    end: Option<Offset>,
    /// The bytes that the table keeps for itself.
    reserved: Vec<Range<Offset>>,
    /// The number of the partition that holds the logical ones.
    extended: Option<u32>,
    /// An MBR also fits the disk, and leads to a file system, if its sectors are larger than was assumed.
    has_two_readings: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum TableKind {
    Mbr,
    Gpt,
}

/// As its table gives it, so it may run past the end of the disk.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct Partition {
    /// As Linux numbers it: an MBR's logical partitions begin at 5.
    pub number: u32,
    pub offset: Offset,
    pub length: Length,
}

/// Or whatever else fills a volume, such as swap or an encrypted container.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
pub struct FileSystem {
    pub kind: FileSystemKind,
    /// None if it begins where the disk does.
    pub partition: Option<u32>,
    /// From the start of the disk.
    pub offset: Offset,
    /// As its superblock gives it, so it may run past the end of its partition or of the disk.
    pub length: Option<Length>,
}

struct Table {
    kind: TableKind,
    partitions: Vec<Partition>,
    framing: Framing,
}

impl Contents {
    pub fn of(disk: &(impl ReadAt + ?Sized)) -> Result<Self> {
        let (table, within) = partitioning(disk)?;
        // A hybrid ISO has both a table and a file system that begins with it.
        let file_systems = file_system::at(disk, Offset(0), None)?.into_iter().chain(within).collect();
        let (table, partitions, framing) =
            table.map(|table| (Some(table.kind), table.partitions, table.framing)).unwrap_or_default();
        Ok(Self { size: disk.size(), table, partitions, file_systems, framing })
    }

    pub fn is_partitioned(&self) -> bool {
        self.table == Some(TableKind::Gpt) || !self.partitions.is_empty()
    }

    /// Whether nothing shows that this is a disk at all.
    pub fn is_blank(&self) -> bool {
        !self.is_partitioned() && self.file_systems.is_empty()
    }

    /// The file system that begins where the disk does.
    pub fn outermost(&self) -> Option<FileSystemKind> {
        self.file_systems.iter().find(|found| found.partition.is_none()).map(|found| found.kind)
    }
}

/// The disk's table, and the file systems in its partitions.
fn partitioning(disk: &(impl ReadAt + ?Sized)) -> Result<(Option<Table>, Vec<FileSystem>)> {
    let within = |table: &Table| -> Result<Vec<FileSystem>> {
        let partitions = table.partitions.iter().filter(|partition| partition.offset != Offset(0));
        partitions
            .filter_map(|partition| {
                file_system::at(disk, partition.offset, Some(partition.number)).transpose()
            })
            .collect()
    };
    if let Some(table) = gpt::read(disk)? {
        return within(&table).map(|found| (Some(table), found));
    }
    // An MBR does not say how large its sectors are. Only what its partitions hold can tell.
    let mut readings = Vec::new();
    for sector in SECTOR_SIZES {
        let Some(table) = mbr::read(disk, sector)? else { break };
        let found = within(&table)?;
        readings.extend((!found.is_empty()).then_some((table, found)));
    }
    let fits = |partition: &Partition| partition.offset.after(partition.length).0 <= disk.size().0;
    let has_two_readings = readings.get(1).is_some_and(|(table, _)| table.partitions.iter().all(fits));
    if let Some((mut table, found)) = readings.into_iter().next() {
        table.framing.has_two_readings = has_two_readings;
        return Ok((Some(table), found));
    }
    Ok((mbr::read(disk, SECTOR_SIZES[0])?, Vec::new()))
}
