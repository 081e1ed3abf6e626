//! Writes sparse files, and changes them in place.

use std::{
    fs::{self, File},
    os::unix::fs::{FileExt, PermissionsExt},
    path::Path,
};

use super::{BLOCK, is_zero};

/// Writes or overwrites a disk. All-zero blocks become holes.
pub fn write(path: &Path, bytes: &[u8]) {
    let blocks = (0..).step_by(BLOCK).zip(bytes.chunks(BLOCK));
    write_extents(path, bytes.len() as u64, blocks.filter(|(_, block)| !is_zero(block)));
}

/// Writes a disk of any size that is a hole but for these bytes at these offsets.
pub fn write_extents(path: &Path, size: u64, extents: impl IntoIterator<Item = (u64, impl AsRef<[u8]>)>) {
    let file = File::create(path).unwrap_or_else(|error| panic!("cannot make {}: {error}", path.display()));
    file.set_len(size).expect("the file system takes a file of this size");
    for (offset, bytes) in extents {
        file.write_all_at(bytes.as_ref(), offset).expect("there is room for the disk");
    }
}

/// Overwrites some bytes of a file, even a read-only one.
pub fn patch(path: &Path, offset: u64, bytes: &[u8]) {
    let patched = fs::metadata(path).and_then(|before| {
        fs::set_permissions(path, fs::Permissions::from_mode(0o600))?;
        File::options().write(true).open(path)?.write_all_at(bytes, offset)?;
        fs::set_permissions(path, before.permissions())
    });
    patched.unwrap_or_else(|error| panic!("cannot change {}: {error}", path.display()));
}
