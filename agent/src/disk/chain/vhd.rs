//! VHD. A fixed one is a raw disk and a footer; a dynamic one also begins with a copy of its footer.

use blockferry_common::failure::Result;
use serde_json::Value;

use super::SECTOR;
use crate::disk::{Input, input::big};

const COOKIE: &[u8] = b"conectix";
const FIXED: u64 = 2;
const DYNAMIC: u64 = 3;
const DIFFERENCING: u64 = 4;

/// The size of the disk, if `input` ends in the footer of a fixed VHD of just its length.
pub(in crate::disk) fn fixed_vhd_size(input: &Input) -> Result<Option<u64>> {
    let Some(size) = input.length.checked_sub(SECTOR) else { return Ok(None) };
    let footer = input.read("footer", size, SECTOR)?;
    Ok(Some(size).filter(|&size| {
        footer.starts_with(COOKIE) && big(&footer, 60, 4) == FIXED && big(&footer, 48, 8) == size
    }))
}

pub(super) fn inspect(input: &Input, node: &mut Value) -> Result<()> {
    if let Some(size) = fixed_vhd_size(input)? {
        (node["driver"], node["size"]) = ("raw".into(), size.into());
        return Ok(());
    }
    let copy = input.read("header", 0, SECTOR)?;
    match big(&copy, 60, 4) {
        DYNAMIC if copy.starts_with(COOKIE) => {}
        // qemu would read it without its parent, and say nothing.
        DIFFERENCING => return Err(input.refused("a differencing VHD; merge it into its parent first")),
        _ => return Err(input.damaged("it has no footer of a fixed or a dynamic VHD")),
    }
    if input.length < 2 * SECTOR || !input.read("footer", input.length - SECTOR, SECTOR)?.starts_with(COOKIE)
    {
        return Err(input.truncated("the footer that ends a VHD is not there"));
    }
    // The other size, from the geometry, can leave out the disk's last sectors.
    node["force_size_calc"] = "current_size".into();
    Ok(())
}
