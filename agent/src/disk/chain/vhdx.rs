//! Whether a VHDX file stands alone and is whole, and where its data is: qemu reports no holes in one.

use blockferry_common::{
    block::{BLOCK, Position, blocks_in},
    failure::Result,
};
use rangemap::RangeSet;
use uuid::{Uuid, uuid};

use super::table;
use crate::disk::{Input, input::little};

const MIB: u64 = 1 << 20;
const REGIONS_AT: u64 = 192 << 10;
const LIST_LENGTH: u64 = 64 << 10;

const BLOCK_TABLE: Uuid = uuid!("2dc27766-f623-4200-9d64-115e9bfd4a08");
const METADATA: Uuid = uuid!("8b7ca206-4790-4b9a-b8fe-575f050f886e");
const FILE_PARAMETERS: Uuid = uuid!("caa16737-fa36-4d43-b3b6-33f0aa44e76b");
const DISK_SIZE: Uuid = uuid!("2fa54224-cd1b-4876-b211-5dbed83bf4b8");
const LOGICAL_SECTOR: Uuid = uuid!("8141bf1d-a96f-4709-ba47-f233a8faab5f");

const HAS_PARENT: u64 = 1 << 33;
/// The states of a block below this one read as zeros.
const FULLY_PRESENT: u64 = 6;
const SECTORS_PER_BITMAP: u64 = 1 << 23;

pub(super) fn inspect(input: &Input) -> Result<RangeSet<Position>> {
    // Both lists have entries of 32 bytes: an id, then an offset.
    let find = |entries: &[u8], id: Uuid, width| {
        let entry = entries.chunks_exact(32).find(|entry| entry.starts_with(&id.to_bytes_le()));
        entry.map(|entry| little(entry, 16, width)).ok_or_else(|| input.damaged("its metadata is incomplete"))
    };
    let regions = input.read("region table", REGIONS_AT, LIST_LENGTH)?;
    let metadata_at = find(&regions[16..], METADATA, 8)?;
    let items = input.read("metadata", metadata_at, LIST_LENGTH)?;
    let item = |id, width: usize| -> Result<u64> {
        Ok(little(&input.read("metadata", metadata_at + find(&items[32..], id, 4)?, width as u64)?, 0, width))
    };
    let (parameters, size, sector) =
        (item(FILE_PARAMETERS, 8)?, item(DISK_SIZE, 8)?, item(LOGICAL_SECTOR, 4)?);
    if parameters & HAS_PARENT != 0 {
        return Err(input.refused("a differencing VHDX; merge it into its parent first"));
    }
    let block = parameters & u64::from(u32::MAX);
    if !block.is_power_of_two() || !(MIB..=256 * MIB).contains(&block) || ![512, 4096].contains(&sector) {
        return Err(input.damaged("its metadata gives an impossible size of block or sector"));
    }
    // After each chunk of blocks, the table has the entry of a sector bitmap.
    let (blocks, chunk) = (size.div_ceil(block), SECTORS_PER_BITMAP * sector / block);
    let entries = blocks + blocks.saturating_sub(1) / chunk;
    let entries = table(input, "block table", find(&regions[16..], BLOCK_TABLE, 8)?, entries, 8)?;
    let mut data = RangeSet::new();
    for index in 0..blocks {
        let entry = little(&entries, (index + index / chunk) as usize * 8, 8);
        if entry & 7 >= FULLY_PRESENT {
            let (start, end) = (index * block, size.min((index + 1) * block));
            input.ensure_has("data", entry / MIB * MIB, end - start)?;
            data.insert(Position(start / BLOCK as u64)..Position(blocks_in(end)));
        }
    }
    Ok(data)
}
