//! The footer that ends a VHD. A fixed one is a raw disk and a footer, so only that tells it.

use blockferry_model::{block::is_zero, failure::Result};

use crate::{Input, SECTOR, input::big};

pub(crate) const COOKIE: &[u8] = b"conectix";
const FIXED: u64 = 2;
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
pub(crate) fn footer(input: &Input) -> Result<Option<(u64, Vec<u8>)>> {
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
