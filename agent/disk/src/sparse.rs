//! Writes to a raw file without giving its zeros any storage.

use std::{fs::File, io, ops::Range, os::unix::fs::FileExt};

use blockferry_host::fault;
use blockferry_model::block::{BLOCK, Extent, is_zero};
use rustix::fs::{FallocateFlags, fallocate};

use crate::next_data;

/// Frees these bytes' storage, so that they read as zeros. Not every file system can.
pub fn punch_hole(file: &File, bytes: Range<u64>) -> io::Result<()> {
    let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    Ok(fallocate(file, flags, bytes.start, bytes.end - bytes.start)?)
}

/// Writes where the file has nothing yet. Its length is left for the caller to set.
pub fn write_fresh(file: &File, offset: u64, bytes: &[u8]) -> io::Result<()> {
    runs(offset, bytes).filter(|run| !run.2).try_for_each(|(offset, bytes, _)| write(file, offset, bytes))
}

/// Writes over whatever the file has. Its length is left for the caller to set.
pub fn write_over(file: &File, offset: u64, bytes: &[u8]) -> io::Result<()> {
    runs(offset, bytes).try_for_each(|(offset, bytes, zeros)| {
        if zeros && punch_hole(file, offset..offset + bytes.len() as u64).is_ok() {
            return Ok(());
        }
        write(file, offset, bytes)
    })
}

/// Makes bytes that the file has read as zeros.
pub(crate) fn erase(file: &File, bytes: &Range<u64>) -> io::Result<()> {
    punch_hole(file, bytes.clone()).or_else(|_| write_zeros(file, bytes))
}

/// For a file system that cannot make holes. Those that the file has are left alone.
fn write_zeros(file: &File, bytes: &Range<u64>) -> io::Result<()> {
    let (zeros, mut from) = (vec![0; 16 * BLOCK], Extent::touching(bytes.clone()).start);
    while let Some(data) = next_data(file, from, bytes.end)? {
        let (start, end) = (data.start.offset().max(bytes.start), data.end().offset().min(bytes.end));
        for at in (start..end).step_by(zeros.len()) {
            write(file, at, &zeros[..zeros.len().min((end - at) as usize)])?;
        }
        from = data.end();
    }
    Ok(())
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn just_the_bytes_that_are_erased_become_zeros_with_or_without_holes() {
        for way in [erase, write_zeros] {
            let file = tempfile::NamedTempFile::new().unwrap();
            let mut expected = [vec![1; 20 * BLOCK], vec![0; 9 * BLOCK], vec![2; 3 * BLOCK + 5]].concat();
            write_fresh(file.as_file(), 0, &expected).unwrap();
            for bytes in [512..1024, 3000..30 * BLOCK + 7, 32 * BLOCK + 1..32 * BLOCK + 5] {
                way(file.as_file(), &(bytes.start as u64..bytes.end as u64)).unwrap();
                expected[bytes].fill(0);
            }
            assert!(std::fs::read(file.path()).unwrap() == expected);
        }
    }
}
