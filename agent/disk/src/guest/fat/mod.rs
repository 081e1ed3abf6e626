//! FAT12, FAT16 and FAT32. This file has the boot sector and the allocation table.

mod chains;

use std::ops::Range;

use super::{
    doubt::{Believed, Doubt, alone, clean, sound, understood},
    free::Free,
    volume::Volume,
};
use crate::input::little;

/// Enough for 1 TiB in the usual clusters.
const MAX_TABLE: u64 = 129 << 20;
/// The table's first two entries stand for no cluster.
const FIRST_CLUSTER: u64 = 2;
const FREE: u64 = 0;
const SENSELESS: &str = "its boot sector makes no sense";
/// BitLocker To Go hides behind a FAT boot sector, with this at byte 424.
const BITLOCKER: &[u8] = b"\x3b\xd6\x67\x49\x29\x2e\xd8\x4a";

pub(super) struct Fat<'a> {
    volume: Volume<'a>,
    table: Vec<u8>,
    /// Of an entry of the table.
    bits: u64,
    clusters: Range<u64>,
    /// In bytes, as the next is.
    cluster_size: u64,
    data_start: u64,
    root: Root,
}

enum Root {
    Bytes(Range<u64>),
    Cluster(u64),
}

impl<'a> Fat<'a> {
    /// Opens one that is clean, and whose tables agree.
    pub(super) fn open(volume: Volume<'a>, boot: &[u8]) -> Believed<Self> {
        let field = |at, width| little(boot, at, width);
        alone(!boot[424..].starts_with(BITLOCKER), "it also has the signature of BitLocker")?;
        // As in Linux, the form of the boot sector tells FAT32, however few clusters there are.
        let (sector, is_fat32) = (field(11, 2), field(22, 2) == 0);
        let table_size = sector * if is_fat32 { field(36, 4) } else { field(22, 2) };
        let (tables, copies, root_size) = (sector * field(14, 2), field(16, 1), 32 * field(17, 2));
        let (root_start, cluster_size) = (tables + copies * table_size, sector * field(13, 1));
        let data_start = root_start + root_size;
        sound(cluster_size > 0 && table_size > 0 && data_start < volume.length(), SENSELESS)?;
        sound(root_size.is_multiple_of(sector) && is_fat32 == (root_size == 0), SENSELESS)?;
        let count = (volume.length() - data_start) / cluster_size;
        let bits = match count {
            _ if is_fat32 => 32,
            ..4085 => 12,
            4085..4087 => {
                return Err(Doubt::Unknown("systems differ on whether it is FAT12 or FAT16".into()));
            }
            4087..65525 => 16,
            _ => return Err(Doubt::Damaged(SENSELESS)),
        };
        understood(!is_fat32 || field(42, 2) == 0, "it has an unknown version")?;
        understood(!is_fat32 || field(40, 2) & 0x80 == 0, "its tables are not mirrored")?;
        clean(boot[if is_fat32 { 0x41 } else { 0x25 }] & 0x3 == 0, "its dirty bit is set")?;

        let clusters = FIRST_CLUSTER..(FIRST_CLUSTER + count).min(table_size * 8 / bits);
        let table =
            read_table(volume, (0..copies).map(|copy| tables + copy * table_size), clusters.end * bits)?;
        let root = if is_fat32 { Root::Cluster(field(44, 4)) } else { Root::Bytes(root_start..data_start) };
        let fat = Self { volume, table, bits, clusters, cluster_size, data_start, root };
        sound(fat.entry(0) | 0xf == fat.largest(), "its table does not begin as one")?;
        // Windows keeps "shut down" and "no errors" in the top two bits of the second entry.
        clean(bits == 12 || fat.entry(1) | fat.largest() >> 2 == fat.largest(), "its dirty bit is set")?;
        Ok(fat)
    }

    pub(super) fn free(&self) -> Believed<Free> {
        self.check_chains()?;
        let mut free = Free::default();
        for cluster in self.clusters.clone().filter(|&cluster| self.entry(cluster) == FREE) {
            free.push(self.bytes_of(cluster))?;
        }
        Ok(free)
    }

    fn bytes_of(&self, cluster: u64) -> Range<u64> {
        let start = self.data_start + (cluster - FIRST_CLUSTER) * self.cluster_size;
        start..start + self.cluster_size
    }

    fn entry(&self, cluster: u64) -> u64 {
        let bit = cluster * self.bits;
        little(&self.table, bit as usize / 8, self.bits.div_ceil(8) as usize) >> (bit % 8) & self.largest()
    }

    /// The top four bits of FAT32's entries are no part of them.
    fn largest(&self) -> u64 {
        (1 << self.bits.min(28)) - 1
    }
}

/// The first `bits` of the table, which must be the same at each of its places.
fn read_table(volume: Volume, places: impl Iterator<Item = u64> + Clone, bits: u64) -> Believed<Vec<u8>> {
    const PER_READ: u64 = 1 << 20;
    let length = bits.div_ceil(8);
    if length > MAX_TABLE {
        return Err(Doubt::TooLarge);
    }
    let mut table = Vec::with_capacity(length as usize);
    for at in (0..length).step_by(PER_READ as usize) {
        let mut parts = places.clone().map(|place| volume.read(place + at, PER_READ.min(length - at)));
        let first = parts.next().unwrap_or(Err(Doubt::Damaged(SENSELESS)))?;
        parts.try_for_each(|other| sound(other? == first, "the copies of its table differ"))?;
        table.extend(first);
    }
    Ok(table)
}
