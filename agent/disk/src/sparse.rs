//! Writes to a raw file without giving its zeros any storage.

use std::{fs::File, io, os::unix::fs::FileExt};

use blockferry_host::fault;
use blockferry_model::block::{BLOCK, is_zero};
use rustix::fs::{FallocateFlags, fallocate};

/// Writes where the file has nothing yet. Its length is left for the caller to set.
pub fn write_fresh(file: &File, offset: u64, bytes: &[u8]) -> io::Result<()> {
    runs(offset, bytes).filter(|run| !run.2).try_for_each(|(offset, bytes, _)| write(file, offset, bytes))
}

/// Writes over whatever the file has. Its length is left for the caller to set.
pub fn write_over(file: &File, offset: u64, bytes: &[u8]) -> io::Result<()> {
    let punch = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    runs(offset, bytes).try_for_each(|(offset, bytes, zeros)| {
        if zeros && fallocate(file, punch, offset, bytes.len() as u64).is_ok() {
            return Ok(());
        }
        write(file, offset, bytes)
    })
}

fn write(file: &File, offset: u64, bytes: &[u8]) -> io::Result<()> {
    fault::point("copy.write").and_then(|()| file.write_all_at(bytes, offset))
}

/// Cuts `bytes` into runs of blocks that are all zeros, or all not, each with its offset.
fn runs(mut offset: u64, mut bytes: &[u8]) -> impl Iterator<Item = (u64, &[u8], bool)> {
    std::iter::from_fn(move || {
        let zeros = is_zero(bytes.chunks(BLOCK).next()?);
        let length = bytes.chunks(BLOCK).take_while(|block| is_zero(block) == zeros).map(<[u8]>::len).sum();
        let run = (offset, bytes.split_off(..length)?, zeros);
        offset += length as u64;
        Some(run)
    })
}
