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
use rustix::fs::{FallocateFlags, OFlags, fallocate};

use super::CheckedImage;

/// Zeroes the holes, and leaves alone what lies past the image.
pub(super) fn write(image: &CheckedImage, path: &Path) -> Result<()> {
    // The kernel refuses an exclusive open while the device, or a partition of it, is mounted or claimed.
    let mut device = match File::options().write(true).custom_flags(OFlags::EXCL.bits() as i32).open(path) {
        Err(error) if error.kind() == io::ErrorKind::ResourceBusy => {
            return Err(
                Kind::Conflict.because(format!("{} is mounted or in use; unmount it first", path.display()))
            );
        }
        opened => opened.on("open", path)?,
    };
    let (capacity, size) = (device.seek(SeekFrom::End(0)).on("read", path)?, image.size());
    if capacity < size {
        let path = path.display();
        return Err(Kind::Usage
            .because(format!("{path} is too small: it has {capacity} bytes, and the image {size}")));
    }
    let mut written = 0;
    image.for_each_span(|at, bytes| {
        zero(&device, written, at.offset())
            .and_then(|()| device.write_all_at(bytes, at.offset()))
            .on("write", path)?;
        written = at.offset() + bytes.len() as u64;
        Ok(())
    })?;
    zero(&device, written, size).and_then(|()| device.sync_all()).on("write", path)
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
