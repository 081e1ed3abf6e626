//! Changes to files that happen wholly or not at all, and that last once they return.

use std::{
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::PermissionsExt,
    path::Path,
};

use tempfile::NamedTempFile;

use crate::{
    failure::{OnFile, Result},
    fault,
};

/// How the names of unfinished files begin.
pub const TEMPORARY_PREFIX: &str = ".ferry-";

/// The directory that `path` is in.
pub fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// A new file in `directory`, which goes away unless it is persisted. It is locked for as long as it is
/// open, which tells it from one that a crash left behind.
pub fn temporary(directory: &Path, mode: u32) -> Result<NamedTempFile> {
    let file = tempfile::Builder::new()
        .prefix(TEMPORARY_PREFIX)
        .permissions(fs::Permissions::from_mode(mode))
        .tempfile_in(directory)
        .on("create a file in", directory)?;
    file.as_file().lock_shared().on("lock", file.path())?;
    Ok(file)
}

/// Replaces the file at `path`. `step` names the fail point.
pub fn write(step: &str, path: &Path, content: &[u8], mode: u32) -> Result<()> {
    let mut file = temporary(parent(path), mode)?;
    file.write_all(content).on("write", path)?;
    persist(step, file, path)
}

/// Syncs a temporary file and gives it its name.
pub fn persist(step: &str, file: NamedTempFile, path: &Path) -> Result<()> {
    file.as_file().sync_all().on("sync", path)?;
    change_entry(step, "write", path, || file.persist(path).map(drop).map_err(|failed| failed.error))
}

/// Renames a file whose content is already synced.
pub fn rename(step: &str, from: &Path, to: &Path) -> Result<()> {
    change_entry(step, "create", to, || fs::rename(from, to))
}

/// Removes a file, if it is there.
pub fn remove(step: &str, path: &Path) -> Result<()> {
    if path.symlink_metadata().is_err() {
        return Ok(());
    }
    change_entry(step, "remove", path, || absent_is_none(fs::remove_file(path)).map(drop))
}

pub fn sync_directory(directory: &Path) -> Result<()> {
    File::open(directory).and_then(|directory| directory.sync_all()).on("sync", directory)
}

pub fn absent_is_none<T>(result: io::Result<T>) -> io::Result<Option<T>> {
    match result {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        other => other.map(Some),
    }
}

fn change_entry(
    step: &str,
    action: &str,
    path: &Path,
    change: impl FnOnce() -> io::Result<()>,
) -> Result<()> {
    fault::point(step).and_then(|()| change()).on(action, path)?;
    sync_directory(parent(path))?;
    fault::point(&format!("{step}.done")).on(action, path)
}
