//! Reads a user's files so that the result is known to be of one state of them.

use std::{
    iter,
    path::{Path, PathBuf},
};

use blockferry_disk::{Disk, Stamp, file::Writers};
use blockferry_host::fault;
use blockferry_model::failure::{Kind, OnFile, Result};

/// What was read from files that did not change meanwhile.
pub(crate) struct Reading<T> {
    pub(crate) result: T,
    pub(crate) stamp: Stamp,
    pub(crate) writers: Writers,
}

pub(crate) fn read_disk<T>(
    disk: &dyn Disk,
    path: &Path,
    read: impl FnOnce() -> Result<T>,
) -> Result<Reading<T>> {
    while_unchanged(|| disk.stamp(), path, disk.parts(), read)
}

/// Runs `read`, and fails if the file, or one of the `parts` under it, changed meanwhile.
pub(crate) fn while_unchanged<T>(
    now: impl Fn() -> Result<Stamp>,
    path: &Path,
    parts: &[PathBuf],
    read: impl FnOnce() -> Result<T>,
) -> Result<Reading<T>> {
    let stamp = now()?;
    stamp.settle();
    let writers = Writers::of(iter::once(path).chain(parts.iter().map(PathBuf::as_path)));
    let result = read()?;
    fault::point("scan.done").on("read", path)?;
    if now()? != stamp {
        let path = path.display();
        return Err(Kind::Verification.because(format!(
            "{path} changed while it was being read; try again once nothing writes to it"
        )));
    }
    Ok(Reading { result, stamp, writers })
}
