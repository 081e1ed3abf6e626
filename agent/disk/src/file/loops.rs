//! Loop devices, which hold files open with no process to show for it.

use std::{
    ffi::OsStr,
    fs::{self, File},
    os::unix::ffi::OsStrExt,
    path::{Path, PathBuf},
};

use super::{Identity, entries};

pub(super) struct LoopDevice {
    pub(super) node: PathBuf,
    pub(super) file: Identity,
    writable: bool,
}

pub(super) fn attached() -> impl Iterator<Item = LoopDevice> {
    entries(Path::new("/sys/block")).filter_map(|device| {
        let backing = fs::read(device.join("loop/backing_file")).ok()?;
        Some(LoopDevice {
            node: Path::new("/dev").join(device.file_name()?),
            file: Identity::at(Path::new(OsStr::from_bytes(backing.strip_suffix(b"\n")?)))?,
            writable: !fs::read(device.join("ro")).is_ok_and(|flag| flag.starts_with(b"1")),
        })
    })
}

/// The nodes of the loop devices through which this file can be written.
pub fn writable_loops_over(file: &File) -> Vec<PathBuf> {
    let Ok(metadata) = file.metadata() else { return Vec::new() };
    let over = attached().filter(|device| device.writable && device.file == Identity::from(&metadata));
    over.map(|device| device.node).collect()
}
