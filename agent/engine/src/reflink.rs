//! Lets reused runs share their holders' storage, on file systems that can.

use std::{fs::File, io::Write, os::unix::fs::MetadataExt, path::Path};

use blockferry_library::{Holders, Recipe};
use blockferry_model::block::{BLOCK, Position, bytes_in};
use rangemap::RangeSet;
use rustix::fs::{copy_file_range, ioctl_ficlone};

/// Sharing shorter runs would cost more in fragments than it saves.
const SHORTEST_BLOCKS: u64 = 8;

/// Shares what it can into `target`, which is in `directory`, and says which blocks that is. The rest is left to be copied.
pub(crate) fn share(
    holders: &Holders,
    local: &Recipe,
    target: &File,
    directory: &Path,
) -> RangeSet<Position> {
    if local.is_empty() || !can_share(directory) {
        return RangeSet::new();
    }
    let device = |file: &File| file.metadata().ok().map(|metadata| metadata.dev());
    let worthwhile = local.iter().filter(|run| run.distinct() >= SHORTEST_BLOCKS);
    let shared = worthwhile.filter(|run| {
        // Across file systems the call would copy, and take space that nobody has counted.
        let Some(holder) = holders.raw_file(run.from.file).filter(|holder| device(holder) == device(target))
        else {
            return false;
        };
        let (mut from, mut to, end) =
            (run.from.position.offset(), run.at.offset(), run.at.offset() + bytes_in(run.blocks));
        while to < end {
            let left = (end - to) as usize;
            if !matches!(copy_file_range(holder, Some(&mut from), target, Some(&mut to), left), Ok(1..)) {
                return false;
            }
        }
        true
    });
    shared.map(|run| run.extent().range()).collect()
}

fn can_share(directory: &Path) -> bool {
    let probe = || {
        let (mut from, to) = (tempfile::tempfile_in(directory)?, tempfile::tempfile_in(directory)?);
        from.write_all(&[1; BLOCK])?;
        std::io::Result::Ok(ioctl_ficlone(&to, &from)?)
    };
    probe().is_ok()
}
