//! How much room a file system has.

use std::{io, path::Path};

use rustix::fs::statvfs;

/// The bytes that a user other than root can still write to the file system that `path` is on.
pub fn free_bytes(path: &Path) -> io::Result<u64> {
    let space = statvfs(path)?;
    Ok(space.f_bavail.saturating_mul(space.f_frsize))
}

/// Whether it has a limit on the number of files, and has reached that.
pub fn lacks_inodes(path: &Path) -> bool {
    statvfs(path).is_ok_and(|space| space.f_files > 0 && space.f_favail == 0)
}
