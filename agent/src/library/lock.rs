//! The library's locks. `docs/design.md` says which operation takes which, and in what order.

use std::{
    fs::{File, TryLockError},
    path::{Path, PathBuf},
};

use blockferry_common::{
    durable::absent_is_none,
    failure::{OnFile, Result},
    ids::ImageId,
};

use super::{Folder, Library};

/// Held until it is dropped, or the process ends.
#[derive(Debug)]
pub(crate) struct Lock(File);

#[derive(Clone, Copy, Debug)]
pub(crate) enum Purpose {
    /// Changing any record, or the files that records name. Shared while a status is read from them, so that
    /// nobody hears of a file that is suspect only because it is halfway through its publication.
    Records,
    /// Exclusive while holders are taken away; shared while they are opened.
    Removal,
    /// Telling the tracker what the library holds.
    Sync,
    /// Being the library's one daemon.
    Daemon,
}

impl Lock {
    pub(super) fn exclusive(file: File, path: &Path) -> Result<Self> {
        file.lock().on("lock", path).map(|()| Self(file))
    }

    pub(super) fn shared(file: File, path: &Path) -> Result<Self> {
        file.lock_shared().on("lock", path).map(|()| Self(file))
    }

    /// Locks `file` unless anyone else has.
    pub(super) fn if_free(file: File, path: &Path) -> Result<Option<Self>> {
        match file.try_lock() {
            Ok(()) => Ok(Some(Self(file))),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error).on("lock", path),
        }
    }

    /// Whether anyone has a lock on the file at `path`.
    pub(super) fn is_taken(path: &Path) -> Result<bool> {
        let Some(file) = absent_is_none(File::open(path)).on("open", path)? else { return Ok(false) };
        Ok(Self::if_free(file, path)?.is_none())
    }

    pub(super) fn file(&self) -> &File {
        &self.0
    }
}

impl Library {
    pub(crate) fn lock(&self, purpose: Purpose) -> Result<Lock> {
        self.with_lock_file(purpose, Lock::exclusive)
    }

    pub(crate) fn lock_shared(&self, purpose: Purpose) -> Result<Lock> {
        self.with_lock_file(purpose, Lock::shared)
    }

    pub(crate) fn lock_if_free(&self, purpose: Purpose) -> Result<Option<Lock>> {
        self.with_lock_file(purpose, Lock::if_free)
    }

    /// Keeps an image from being removed. Take it under the removal lock.
    pub(super) fn lease_under(&self, image: ImageId, _removal: &Lock) -> Result<Lock> {
        let path = self.manifest_path(image);
        Lock::shared(File::open(&path).on("open", &path)?, &path)
    }

    /// Keeps an image from being removed.
    pub(crate) fn lease(&self, image: ImageId) -> Result<Lock> {
        self.lease_under(image, &self.lock_shared(Purpose::Removal)?)
    }

    /// The answer holds for as long as the removal lock is held.
    pub(crate) fn is_leased(&self, image: ImageId, _removal: &Lock) -> Result<bool> {
        Lock::is_taken(&self.manifest_path(image))
    }

    /// Whether a daemon runs on this library.
    pub(crate) fn is_served(&self) -> Result<bool> {
        Lock::is_taken(&self.lock_path(Purpose::Daemon))
    }

    fn lock_path(&self, purpose: Purpose) -> PathBuf {
        self.path(Folder::Locks, format!("{purpose:?}").to_lowercase())
    }

    fn with_lock_file<T>(&self, purpose: Purpose, take: fn(File, &Path) -> Result<T>) -> Result<T> {
        let path = self.lock_path(purpose);
        take(File::options().read(true).append(true).create(true).open(&path).on("open", &path)?, &path)
    }
}
