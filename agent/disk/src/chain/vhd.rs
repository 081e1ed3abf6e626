//! VHD. A fixed one is a raw disk and a footer; a dynamic one also begins with a copy of its footer.

use blockferry_model::failure::Result;
use serde_json::Value;

use crate::{
    Input, SECTOR,
    input::big,
    vhd_footer::{COOKIE, fixed_vhd_size, footer},
};

const DYNAMIC: u64 = 3;
const DIFFERENCING: u64 = 4;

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
    // The copy at the start is not it.
    if footer(input)?.is_none_or(|(at, _)| at < SECTOR) {
        return Err(input.truncated("the footer that ends a VHD is not there"));
    }
    // The other size, from the geometry, can leave out the disk's last sectors.
    node["force_size_calc"] = "current_size".into();
    Ok(())
}
