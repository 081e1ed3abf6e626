//! The GUID partition table.

use blockferry_model::failure::Result;

use super::{Framing, Length, MAX_PARTITIONS, Offset, Partition, ReadAt, SECTOR_SIZES, Table, TableKind};
use crate::input::little;

/// Tables usually take 16 KiB.
const MAX_ENTRY_BYTES: u64 = 1 << 20;

pub(super) fn read(disk: &(impl ReadAt + ?Sized)) -> Result<Option<Table>> {
    // A GPT that no protective entry announces is left over from an earlier use of the disk.
    let first = disk.padded(Offset(0), 512)?;
    if first[510..] != [0x55, 0xaa] || !first[446..510].chunks(16).any(|slot| slot[4] == 0xee) {
        return Ok(None);
    }
    let primaries = SECTOR_SIZES.map(|sector| (sector, 1));
    let backups = SECTOR_SIZES.map(|sector| (sector, (disk.size().0 / sector).saturating_sub(1)));
    let mut copies = primaries.into_iter().chain(backups);
    copies.find_map(|(sector, at)| copy(disk, sector, at).transpose()).transpose()
}

/// The table whose header is in the sector `at`, if both of its checksums hold.
fn copy(disk: &(impl ReadAt + ?Sized), sector: u64, at: u64) -> Result<Option<Table>> {
    let mut header = disk.padded(Offset::of(at, sector), sector)?;
    let (length, sum) = (little(&header, 12, 4), little(&header, 16, 4));
    let (count, width) = (little(&header, 80, 4), little(&header, 84, 4));
    header[16..20].fill(0);
    let holds = |bytes: &[u8], sum| u64::from(crc32fast::hash(bytes)) == sum;
    if !header.starts_with(b"EFI PART")
        || !(92..=sector).contains(&length)
        || !holds(&header[..length as usize], sum)
        || little(&header, 24, 8) != at
        || width < 128
        || count * width > MAX_ENTRY_BYTES
    {
        return Ok(None);
    }
    let entries = disk.padded(Offset::of(little(&header, 72, 8), sector), count * width)?;
    if !holds(&entries, little(&header, 88, 4)) {
        return Ok(None);
    }
    let used = (1..).zip(entries.chunks(width as usize)).filter(|(_, entry)| entry[..16] != [0; 16]);
    let partitions = used.filter_map(|(number, entry)| {
        let (first, last) = (little(entry, 32, 8), little(entry, 40, 8));
        let length = Length::of(last.checked_sub(first)?.saturating_add(1), sector);
        Some(Partition { number, offset: Offset::of(first, sector), length })
    });
    let end = Offset::of(little(&header, 32, 8).max(at).saturating_add(1), sector);
    let usable = [little(&header, 40, 8), little(&header, 48, 8).saturating_add(1)];
    let [first, past] = usable.map(|at| Offset::of(at, sector));
    Ok(Some(Table {
        kind: TableKind::Gpt,
        partitions: partitions.take(MAX_PARTITIONS).collect(),
        framing: Framing {
            end: Some(end),
            reserved: vec![Offset(0)..first, past..end],
            ..Framing::default()
        },
    }))
}
