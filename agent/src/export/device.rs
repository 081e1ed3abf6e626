//! Writes an image to a block device, which holds old data.

use std::{
    fs::File,
    io::{self, Seek, SeekFrom},
    os::unix::fs::{FileExt, OpenOptionsExt},
    path::Path,
};

use blockferry_model::{
    block::BLOCK,
    failure::{Kind, OnFile, Result},
};
use rangemap::RangeSet;
use rustix::fs::{FallocateFlags, OFlags, fallocate};

use super::CheckedImage;

/// How much of the device is compared at once.
const WINDOW: usize = 1 << 20;

/// Writes only the blocks that differ, holes included, and leaves alone what lies past the image.
pub(super) fn write(image: &CheckedImage, path: &Path) -> Result<()> {
    // The kernel refuses an exclusive open while the device, or a partition of it, is mounted or claimed.
    let mut device =
        match File::options().read(true).write(true).custom_flags(OFlags::EXCL.bits() as i32).open(path) {
            Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {
                return Err(Kind::Conflict
                    .because(format!("{} is mounted or in use; unmount it first", path.display())));
            }
            opened => opened.on("open", path)?,
        };
    let (capacity, size) = (device.seek(SeekFrom::End(0)).on("read", path)?, image.size());
    if capacity < size {
        let path = path.display();
        return Err(Kind::Usage
            .because(format!("{path} is too small: it has {capacity} bytes, and the image {size}")));
    }
    let (mut done, zeros, mut old) = (0, vec![0; WINDOW], vec![0; WINDOW]);
    let mut mend_up_to = |offset: u64, bytes: &[u8]| {
        for start in (done..offset).step_by(WINDOW) {
            image.ensure_running()?;
            let hole = &zeros[..(offset - start).min(WINDOW as u64) as usize];
            let runs = differing(&device, start, hole, &mut old);
            runs.into_iter()
                .try_for_each(|run| zero(&device, start + run.start as u64, start + run.end as u64))
                .on("write", path)?;
        }
        done = offset + bytes.len() as u64;
        let runs = differing(&device, offset, bytes, &mut old);
        runs.into_iter()
            .try_for_each(|run| device.write_all_at(&bytes[run.clone()], offset + run.start as u64))
            .on("write", path)
    };
    image.for_each_span(|at, bytes| mend_up_to(at.offset(), bytes))?;
    mend_up_to(size, &[])?;
    device.sync_all().on("write", path)
}

/// The runs of blocks in which the device has something else. What cannot be read counts as that.
fn differing(device: &File, offset: u64, wanted: &[u8], buffer: &mut [u8]) -> RangeSet<usize> {
    let old = &mut buffer[..wanted.len()];
    let is_read = device.read_exact_at(old, offset).is_ok();
    let blocks = (0..).step_by(BLOCK).zip(old.chunks(BLOCK).zip(wanted.chunks(BLOCK)));
    blocks
        .filter(|(_, (old, new))| !is_read || old != new)
        .map(|(start, (_, new))| start..start + new.len())
        .collect()
}

/// Has the device zero whole blocks itself where it can, which keeps a thin volume thin.
fn zero(device: &File, mut from: u64, to: u64) -> io::Result<()> {
    let whole = (to - from) / BLOCK as u64 * BLOCK as u64;
    let zeroes = |flags| fallocate(device, flags | FallocateFlags::KEEP_SIZE, from, whole).is_ok();
    if whole > 0 && (zeroes(FallocateFlags::PUNCH_HOLE) || zeroes(FallocateFlags::ZERO_RANGE)) {
        from += whole;
    }
    let zeros = vec![0; (to - from).min(1 << 20) as usize];
    while from < to {
        let part = &zeros[..zeros.len().min((to - from) as usize)];
        device.write_all_at(part, from)?;
        from += part.len() as u64;
    }
    Ok(())
}
