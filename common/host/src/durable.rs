//! Changes to files that happen wholly or not at all, and that last once they return.

use std::{
    fs::{self, File},
    io::{self, Write},
    os::unix::fs::{MetadataExt, PermissionsExt},
    path::Path,
};

use blockferry_model::failure::{OnFile, Result};
use tempfile::{NamedTempFile, TempDir};

use crate::fault;

/// How the names of unfinished files begin.
pub const TEMPORARY_PREFIX: &str = ".ferry-";
const TEMPORARY_SUFFIX: &str = ".unfinished";

/// The directory that `path` is in.
pub fn parent(path: &Path) -> &Path {
    path.parent().filter(|parent| !parent.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

/// A new file in `directory`, which goes away unless it is persisted. It is locked for as long as it is
/// open, which tells it from one that a crash left behind.
pub fn temporary(directory: &Path, mode: u32) -> Result<NamedTempFile> {
    let mut names = temporary_names();
    names.permissions(fs::Permissions::from_mode(mode));
    loop {
        let file = names.tempfile_in(directory).on("create a file in", directory)?;
        if claim(file.as_file()).on("lock", file.path())? {
            return Ok(file);
        }
    }
}

/// The same for a directory, which is locked for as long as the file is open.
pub fn temporary_directory(parent: &Path) -> Result<(TempDir, File)> {
    loop {
        let directory = temporary_names().tempdir_in(parent).on("create a file in", parent)?;
        if let Some(lock) = absent_is_none(File::open(directory.path())).on("open", directory.path())?
            && claim(&lock).on("lock", directory.path())?
        {
            return Ok((directory, lock));
        }
    }
}

fn temporary_names() -> tempfile::Builder<'static, 'static> {
    let mut names = tempfile::Builder::new();
    names.prefix(TEMPORARY_PREFIX).suffix(TEMPORARY_SUFFIX);
    names
}

/// Locks a new temporary, and says whether that came before any sweep.
fn claim(file: &File) -> io::Result<bool> {
    file.lock_shared()?;
    Ok(file.metadata()?.nlink() > 0)
}

/// Deletes the temporaries in `directory` whose makers have died.
pub fn sweep_temporaries(directory: &Path) -> Result<()> {
    for entry in fs::read_dir(directory).on("read", directory)?.flatten() {
        let (name, path) = (entry.file_name().to_string_lossy().into_owned(), entry.path());
        if name.starts_with(TEMPORARY_PREFIX)
            && name.ends_with(TEMPORARY_SUFFIX)
            && let Ok(kind) = entry.file_type()
            && (kind.is_file() || kind.is_dir())
            && let Ok(lock) = File::open(&path)
            && lock.try_lock().is_ok()
        {
            let removed = if kind.is_dir() { fs::remove_dir_all(&path) } else { fs::remove_file(&path) };
            absent_is_none(removed).on("remove", &path)?;
        }
    }
    Ok(())
}

/// Replaces the file at `path`. `step` names the fail point.
pub fn write(step: &str, path: &Path, content: &[u8], mode: u32) -> Result<()> {
    let mut file = temporary(parent(path), mode)?;
    file.write_all(content).on("write", path)?;
    persist(step, file, path)
}

/// Syncs a temporary file and gives it its name.
pub fn persist(step: &str, file: NamedTempFile, path: &Path) -> Result<()> {
    sync(file.as_file()).on("sync", path)?;
    change_entry(step, "write", path, || file.persist(path).map(drop).map_err(|failed| failed.error))
}

/// Renames a file whose content is already synced.
pub fn rename(step: &str, from: &Path, to: &Path) -> Result<()> {
    change_entry(step, "create", to, || fs::rename(from, to))
}

/// Removes a file, if it is there.
pub fn remove(step: &str, path: &Path) -> Result<()> {
    if absent_is_none(path.symlink_metadata()).on("remove", path)?.is_none() {
        return Ok(());
    }
    change_entry(step, "remove", path, || absent_is_none(fs::remove_file(path)).map(drop))
}

/// Makes a file's content and metadata durable.
pub fn sync(file: &File) -> io::Result<()> {
    file.sync_all().inspect(|()| fault::synced(file))
}

/// Makes its content durable.
pub fn sync_data(file: &File) -> io::Result<()> {
    file.sync_data().inspect(|()| fault::synced(file))
}

pub fn sync_directory(directory: &Path) -> Result<()> {
    File::open(directory).and_then(|directory| sync(&directory)).on("sync", directory)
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
