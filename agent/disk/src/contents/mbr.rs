//! The PC's partition table, with its chain of logical partitions.

use blockferry_model::failure::Result;

use super::{Framing, Length, MAX_PARTITIONS, Offset, Partition, ReadAt, Table, TableKind};
use crate::input::little;

const EXTENDED: [u8; 3] = [0x05, 0x0f, 0x85];
/// It stands for a GPT, and often claims 2 TiB whatever the disk's size.
const PROTECTIVE: u8 = 0xee;

#[derive(Clone, Copy)]
struct Entry {
    kind: u8,
    first: u64,
    sectors: u64,
}

pub(super) fn read(disk: &(impl ReadAt + ?Sized), sector: u64) -> Result<Option<Table>> {
    let mut primary = entries(disk, Offset(0))?;
    primary.retain(|(_, entry)| entry.kind != PROTECTIVE);
    let partition = |number, base: u64, entry: Entry| Partition {
        number,
        offset: Offset::of(base + entry.first, sector),
        length: Length::of(entry.sectors, sector),
    };
    let mut partitions: Vec<_> = primary.iter().map(|&(number, entry)| partition(number, 0, entry)).collect();
    let container = primary.iter().find(|(_, entry)| entry.is_extended());
    let extended = container.map(|(_, entry)| entry.first);
    // Each link counts from the extended partition's start, and each logical partition from its own link.
    let (mut next, mut visited, mut number) = (extended, vec![0], 5);
    while let Some(at) = next.take().filter(|at| !visited.contains(at) && visited.len() < MAX_PARTITIONS) {
        visited.push(at);
        for (_, entry) in entries(disk, Offset::of(at, sector))?.into_iter().take(2) {
            if entry.is_extended() {
                next = extended.map(|start| start + entry.first);
            } else {
                partitions.push(partition(number, at, entry));
                number += 1;
            }
        }
    }
    let reserved = visited.iter().map(|&at| Offset::of(at, sector)..Offset::of(at + 1, sector)).collect();
    let framing = Framing { reserved, extended: container.map(|&(number, _)| number), ..Framing::default() };
    Ok((!partitions.is_empty()).then_some(Table { kind: TableKind::Mbr, partitions, framing }))
}

/// The entries in use, by number.
fn entries(disk: &(impl ReadAt + ?Sized), at: Offset) -> Result<Vec<(u32, Entry)>> {
    let sector = disk.padded(at, 512)?;
    let slots = sector[446..510].chunks(16);
    // The boot sectors of FAT and NTFS end in the same two bytes, and have code or text here.
    if sector[510..] != [0x55, 0xaa] || slots.clone().any(|slot| ![0, 0x80].contains(&slot[0])) {
        return Ok(Vec::new());
    }
    let all =
        slots.map(|slot| Entry { kind: slot[4], first: little(slot, 8, 4), sectors: little(slot, 12, 4) });
    Ok((1..).zip(all).filter(|(_, entry)| entry.sectors != 0).collect())
}

impl Entry {
    fn is_extended(&self) -> bool {
        EXTENDED.contains(&self.kind)
    }
}
