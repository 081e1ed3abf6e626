//! Whether a VHDX file stands alone and is whole, and where its data is: qemu reports no holes in one.

use std::collections::BTreeMap;

use blockferry_model::{
    block::{BLOCK, Position, blocks_in},
    failure::Result,
};
use rangemap::RangeSet;
use uuid::{Uuid, uuid};

use super::table;
use crate::{Input, SECTOR, input::little};

const MIB: u64 = 1 << 20;
const HEADERS_AT: [u64; 2] = [64 << 10, 128 << 10];
const REGIONS_AT: u64 = 192 << 10;
const LIST_LENGTH: u64 = 64 << 10;
const MAX_SIZE: u64 = 64 << 40;

const BLOCK_TABLE: Uuid = uuid!("2dc27766-f623-4200-9d64-115e9bfd4a08");
const METADATA: Uuid = uuid!("8b7ca206-4790-4b9a-b8fe-575f050f886e");
const FILE_PARAMETERS: Uuid = uuid!("caa16737-fa36-4d43-b3b6-33f0aa44e76b");
const DISK_SIZE: Uuid = uuid!("2fa54224-cd1b-4876-b211-5dbed83bf4b8");
const LOGICAL_SECTOR: Uuid = uuid!("8141bf1d-a96f-4709-ba47-f233a8faab5f");

const HAS_PARENT: u64 = 1 << 33;
/// The states of a block below this one read as zeros. The one above it is for differencing disks.
const FULLY_PRESENT: u64 = 6;
const SECTORS_PER_BITMAP: u64 = 1 << 23;

/// All in bytes.
pub(crate) struct VhdxMap {
    pub(crate) size: u64,
    pub(crate) block: u64,
    /// Where each block that is not zeros lies in the file, by its number.
    pub(crate) stored: BTreeMap<u64, u64>,
}

/// What the file's metadata says.
struct Shape {
    size: u64,
    block: u64,
    sector: u64,
    table_at: u64,
}

impl VhdxMap {
    pub(crate) fn qemu_can_read(input: &Input) -> Result<bool> {
        Ok(Shape::read(input)?.sector == SECTOR)
    }

    pub(crate) fn read(input: &Input) -> Result<Self> {
        let Shape { size, block, sector, table_at } = Shape::read(input)?;
        // After each chunk of blocks, the table has the entry of a sector bitmap.
        let (blocks, chunk) = (size.div_ceil(block), SECTORS_PER_BITMAP * sector / block);
        let entries = table(input, "block table", table_at, blocks + blocks.saturating_sub(1) / chunk, 8)?;
        let mut stored = BTreeMap::new();
        for index in 0..blocks {
            let entry = little(&entries, (index + index / chunk) as usize * 8, 8);
            if entry & 7 >= FULLY_PRESENT {
                if entry & 7 > FULLY_PRESENT || entry < MIB {
                    return Err(input.damaged("its block table has an impossible entry"));
                }
                input.ensure_has("data", entry / MIB * MIB, block.min(size - index * block))?;
                stored.insert(index, entry / MIB * MIB);
            }
        }
        Ok(Self { size, block, stored })
    }

    pub(crate) fn data(&self) -> RangeSet<Position> {
        let starts = self.stored.keys().map(|index| index * self.block);
        starts
            .map(|at| Position(at / BLOCK as u64)..Position(blocks_in(self.size.min(at + self.block))))
            .collect()
    }

    /// What qemu checks of the files that it reads: the checksums, and that the log holds no writes still to be made.
    pub(crate) fn ensure_sound(input: &Input) -> Result<()> {
        let headers =
            HEADERS_AT.iter().map(|&at| input.read("header", at, 4096)).collect::<Result<Vec<_>>>()?;
        let sound = headers.iter().filter(|header| header.starts_with(b"head") && holds_its_checksum(header));
        let Some(latest) = sound.max_by_key(|header| little(header, 8, 8)) else {
            return Err(input.damaged("both of its headers have the wrong checksum"));
        };
        if !holds_its_checksum(&input.read("region table", REGIONS_AT, LIST_LENGTH)?) {
            return Err(input.damaged("its region table has the wrong checksum"));
        }
        if latest[48..64] != [0; 16] {
            return Err(input.refused(
                "a VHDX that was not closed cleanly; attach it in Windows once, to replay its log",
            ));
        }
        Ok(())
    }
}

impl Shape {
    fn read(input: &Input) -> Result<Self> {
        // Both lists have entries of 32 bytes: an id, then an offset.
        let find = |entries: &[u8], id: Uuid, width| {
            let entry = entries.chunks_exact(32).find(|entry| entry.starts_with(&id.to_bytes_le()));
            entry
                .map(|entry| little(entry, 16, width))
                .ok_or_else(|| input.damaged("its metadata is incomplete"))
        };
        let regions = input.read("region table", REGIONS_AT, LIST_LENGTH)?;
        let metadata_at = find(&regions[16..], METADATA, 8)?;
        let items = input.read("metadata", metadata_at, LIST_LENGTH)?;
        let item = |id, width: usize| -> Result<u64> {
            Ok(little(
                &input.read("metadata", metadata_at + find(&items[32..], id, 4)?, width as u64)?,
                0,
                width,
            ))
        };
        let (parameters, size, sector) =
            (item(FILE_PARAMETERS, 8)?, item(DISK_SIZE, 8)?, item(LOGICAL_SECTOR, 4)?);
        if parameters & HAS_PARENT != 0 {
            return Err(input.refused("a differencing VHDX; merge it into its parent first"));
        }
        let block = parameters & u64::from(u32::MAX);
        let is_possible = block.is_power_of_two() && (MIB..=256 * MIB).contains(&block) && size <= MAX_SIZE;
        if !is_possible || ![512, 4096].contains(&sector) {
            return Err(input.damaged("its metadata gives an impossible size of disk, block or sector"));
        }
        Ok(Self { size, block, sector, table_at: find(&regions[16..], BLOCK_TABLE, 8)? })
    }
}

/// A CRC-32C in the second four bytes, which count as zeros.
fn holds_its_checksum(bytes: &[u8]) -> bool {
    let summed = bytes[..4].iter().chain(&[0; 4]).chain(&bytes[8..]);
    let step = |sum: u32, _| (sum >> 1) ^ if sum & 1 == 1 { 0x82f6_3b78 } else { 0 };
    let sum = summed.fold(u32::MAX, |sum, &byte| (0..8).fold(sum ^ u32::from(byte), step));
    u64::from(!sum) == little(bytes, 4, 4)
}
