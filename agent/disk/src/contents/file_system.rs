//! Tells a file system, and how long it is, from its superblock.

use std::fmt;

use blockferry_model::failure::Result;
use serde::Serialize;

use super::{FileSystem, Length, Offset, ReadAt, SUPERBLOCKS};
use crate::input::{big, little};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum FileSystemKind {
    Ext2,
    Ext3,
    Ext4,
    Xfs,
    Btrfs,
    Fat,
    Exfat,
    Ntfs,
    Iso9660,
    Udf,
    Squashfs,
    Erofs,
    F2fs,
    Ufs,
    HfsPlus,
    Apfs,
    Swap,
    Lvm,
    Raid,
    Luks,
    BitLocker,
}

use FileSystemKind::*;

impl fmt::Display for FileSystemKind {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.serialize(formatter)
    }
}

type Found = Option<(FileSystemKind, Option<Length>)>;

const PROBES: [fn(&[u8]) -> Found; 5] = [lvm, by_magic, ext, fat, swap];
pub(crate) const SWAP_MAGIC: &[u8] = b"SWAPSPACE2";
/// What stands in its place while the area holds a hibernated system.
const HIBERNATION_MAGICS: [&[u8]; 5] =
    [b"S1SUSPEND", b"S2SUSPEND", b"ULSUSPEND", b"LINHIB0001", b"\xed\xc3\x02\xe9\x98\x56\xe5\x0c"];

pub(super) fn at(
    disk: &(impl ReadAt + ?Sized),
    offset: Offset,
    partition: Option<u32>,
) -> Result<Option<FileSystem>> {
    let start = disk.padded(offset, SUPERBLOCKS)?;
    let found = PROBES.iter().find_map(|probe| probe(&start));
    Ok(found.map(|(kind, length)| FileSystem { kind, partition, offset, length }))
}

/// How many kinds the start of a volume looks like. Formatting need not wipe what was there before.
pub(crate) fn signatures(start: &[u8]) -> usize {
    PROBES.iter().filter_map(|probe| probe(start)).count()
}

/// The kinds whose magic is too long to be there by chance. Containers come first, since what they hold may show.
fn by_magic(start: &[u8]) -> Found {
    let has = |at: usize, magic: &[u8]| start[at..].starts_with(magic);
    let le = |at, width| little(start, at, width);
    let shifted = |count, bits: u64| (9..=16).contains(&bits).then(|| Length::of(count, 1 << bits));
    Some(match () {
        _ if has(0, b"LUKS\xba\xbe\0") => (Luks, None),
        _ if has(3, b"-FVE-FS-") => (BitLocker, None),
        _ if [0, 4096].iter().any(|&at| has(at, b"\xfc\x4e\x2b\xa9\x01\0\0\0")) => (Raid, None),
        _ if has(0x8000, b"\x01CD001\x01") => (Iso9660, Some(Length::of(le(0x8050, 4), le(0x8080, 2)))),
        _ if has(0x8000, b"\0BEA01\x01") => (Udf, None),
        _ if has(0, b"XFSB") && big(start, 4, 4).is_power_of_two() => {
            (Xfs, Some(Length::of(big(start, 8, 8), big(start, 4, 4))))
        }
        // The length of this device, which may be one of several.
        _ if has(0x10040, b"_BHRfS_M") => (Btrfs, Some(Length(le(0x100d1, 8)))),
        _ if has(3, b"NTFS    ") => (Ntfs, Some(Length::of(le(40, 8), le(11, 2)))),
        _ if has(3, b"EXFAT   ") => (Exfat, shifted(le(72, 8), le(108, 1))),
        _ if has(0, b"hsqs") && le(28, 2) == 4 => (Squashfs, Some(Length(le(40, 8)))),
        _ if has(1024, b"\xe2\xe1\xf5\xe0") => (Erofs, shifted(le(1060, 4), le(1036, 1))),
        _ if has(1024, b"\x10\x20\xf5\xf2") => (F2fs, shifted(le(1060, 8), le(1040, 4))),
        _ if has(1024, b"H+\0\x04") || has(1024, b"HX\0\x05") => (HfsPlus, None),
        _ if has(32, b"NXSB") => (Apfs, None),
        _ if has(0x10000 + 1372, b"\x19\x01\x54\x19") => (Ufs, None),
        _ => return None,
    })
}

fn ext(start: &[u8]) -> Found {
    const JOURNAL: u64 = 0x4;
    const WIDE_COUNTS: u64 = 0x80;
    /// The incompatible and the read-only features that ext3 has.
    const OF_EXT3: [u64; 2] = [0x16, 0x7];
    let field = |at: usize| little(start, 1024 + at, 4);
    let (block_bits, revision, incompatible) = (field(0x18), field(0x4c), field(0x60));
    if start[1080..1082] != [0x53, 0xef] || block_bits > 6 || revision > 1 || field(4) == 0 {
        return None;
    }
    let kind = match () {
        _ if incompatible & !OF_EXT3[0] != 0 || field(0x64) & !OF_EXT3[1] != 0 => Ext4,
        _ if field(0x5c) & JOURNAL != 0 => Ext3,
        _ => Ext2,
    };
    let blocks = field(4) | if incompatible & WIDE_COUNTS == 0 { 0 } else { field(0x150) << 32 };
    Some((kind, Some(Length::of(blocks, 1024 << block_bits))))
}

/// FAT has no magic, so its parameters must all make sense.
fn fat(start: &[u8]) -> Found {
    let le = |at, width| little(start, at, width);
    let (sector, sectors) = (le(11, 2), if le(19, 2) == 0 { le(32, 4) } else { le(19, 2) });
    let is_fat = matches!(start[0], 0xeb | 0xe9)
        && [512, 1024, 2048, 4096].contains(&sector)
        && start[13].is_power_of_two()
        && le(14, 2) != 0
        && matches!(start[16], 1 | 2)
        && matches!(start[21], 0xf0 | 0xf8..)
        && sectors != 0;
    is_fat.then(|| (Fat, Some(Length::of(sectors, sector))))
}

fn swap(start: &[u8]) -> Found {
    let page = swap_header(start)?.len();
    Some((Swap, Some(Length::of(little(start, 1028, 4) + 1, page as u64))))
}

/// A swap area's first page, which ends in its magic. A page's size depends on the guest's processor.
pub(crate) fn swap_header(start: &[u8]) -> Option<&[u8]> {
    [4096, 8192, 16384, 65536].into_iter().map(|size| &start[..size]).find(|page| {
        let magic = &page[page.len() - SWAP_MAGIC.len()..];
        magic == SWAP_MAGIC || HIBERNATION_MAGICS.iter().any(|other| magic.starts_with(other))
    })
}

/// A physical volume, whose label is in one of the first four sectors.
fn lvm(start: &[u8]) -> Found {
    let is_label = |sector: &&[u8]| sector.starts_with(b"LABELONE") && sector[24..].starts_with(b"LVM2 001");
    let label = start.chunks(512).take(4).find(is_label)?;
    let size = label.get(little(label, 20, 4) as usize + 32..).and_then(<[u8]>::first_chunk);
    Some((Lvm, size.map(|size| Length(u64::from_le_bytes(*size)))))
}
