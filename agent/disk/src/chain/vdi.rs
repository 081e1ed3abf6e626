//! Whether a VDI file stands alone, and whether all of it is there.

use blockferry_model::failure::Result;

use super::table;
use crate::{Input, SECTOR, input::little};

const DYNAMIC: u64 = 1;
const STATIC: u64 = 2;
/// This entry of the block map, and the one above it, stand for zeros.
const DISCARDED: u64 = 0xffff_fffe;

pub(super) fn inspect(input: &Input) -> Result<()> {
    let header = input.read("header", 0, SECTOR)?;
    let field = |at| little(&header, at, 4);
    if ![DYNAMIC, STATIC].contains(&field(0x4c)) {
        return Err(input.refused("a differencing VDI; flatten it with `VBoxManage clonemedium` first"));
    }
    let (data_at, size, block) = (field(0x158), little(&header, 0x170, 8), field(0x178));
    // qemu takes no account of extra bytes before each block.
    if block == 0 || field(0x17c) != 0 {
        return Err(input.damaged("its header gives an impossible size of block"));
    }
    let map = table(input, "block map", field(0x154), field(0x180), 4)?;
    for (slot, at) in map.chunks(4).map(|entry| little(entry, 0, 4)).zip((0..size).step_by(block as usize)) {
        if slot < DISCARDED {
            input.ensure_has("data", data_at + slot * block, block.min(size - at))?;
        }
    }
    Ok(())
}
