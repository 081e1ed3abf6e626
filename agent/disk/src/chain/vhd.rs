//! VHD. A fixed one is a raw disk and a footer; a dynamic one also begins with a copy of its footer.

use blockferry_model::failure::Result;
use serde_json::Value;

use super::SECTOR;
use crate::{Input, input::big};

const COOKIE: &[u8] = b"conectix";
const FIXED: u64 = 2;
const DYNAMIC: u64 = 3;
const DIFFERENCING: u64 = 4;
/// A footer ends in at least this many zeros.
const RESERVED: u64 = 426;
/// Copying to a device or a page blob rounds a file up, to a mebibyte at most.
const MAX_PADDING: u64 = 1 << 20;

/// The size of the disk, if `input` ends in the footer of a fixed VHD that follows just so many bytes.
pub fn fixed_vhd_size(input: &Input) -> Result<Option<u64>> {
    let Some((at, footer)) = footer(input)?.filter(|(_, footer)| big(footer, 60, 4) == FIXED) else {
        return Ok(None);
    };
    let size = big(&footer, 48, 8);
    // The padding may also lie before the footer.
    let Some(gap) = at.checked_sub(size).filter(|&gap| gap <= MAX_PADDING) else { return Ok(None) };
    Ok(is_zero(&input.read_some(size, gap)?).then_some(size))
}

/// The footer and where it is. Virtual PC wrote it a byte short before 2004, and zeros may follow it.
fn footer(input: &Input) -> Result<Option<(u64, Vec<u8>)>> {
    let last_sector = input.length.saturating_sub(SECTOR);
    let mut places = vec![last_sector, last_sector + 1];
    if is_zero(&input.read_some(input.length.saturating_sub(RESERVED), RESERVED)?) {
        let from = last_sector.saturating_sub(MAX_PADDING);
        let tail = input.read_some(from, MAX_PADDING + SECTOR)?;
        places.extend(
            tail.iter().rposition(|&byte| byte != 0).map(|last| (from + last as u64) / SECTOR * SECTOR),
        );
    }
    for at in places.into_iter().filter(|at| at + SECTOR - 1 <= input.length) {
        let footer = input.read_some(at, SECTOR)?;
        if footer.starts_with(COOKIE) {
            return Ok(Some((at, footer)));
        }
    }
    Ok(None)
}

fn is_zero(bytes: &[u8]) -> bool {
    bytes.iter().all(|&byte| byte == 0)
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
    // The copy at the start is not it.
    if footer(input)?.is_none_or(|(at, _)| at < SECTOR) {
        return Err(input.truncated("the footer that ends a VHD is not there"));
    }
    // The other size, from the geometry, can leave out the disk's last sectors.
    node["force_size_calc"] = "current_size".into();
    Ok(())
}
