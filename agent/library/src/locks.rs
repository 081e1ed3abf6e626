//! The library's locks. `docs/design.md` says which operation takes which, and in what order.

use std::{
    fs::{File, TryLockError},
    path::{Path, PathBuf},
    sync::Arc,
};

use blockferry_host::durable::absent_is_none;
use blockferry_model::{
    failure::{OnFile, Result},
    ids::ImageId,
};

use crate::{
    directory::{Directory, Folder, IDENTITY},
    seat::Seat,
};

const EXPORTED: &str = ".exported";

/// Held until it is dropped, or the process ends.
#[derive(Debug)]
pub struct Lock(File);

#[derive(Clone, Copy, Debug)]
pub enum Purpose {
    /// Changing any record, or the files that records name. Shared while a status is read from them, so that
    /// nobody hears of a file that is suspect only because it is halfway through its publication.
    Records,
    /// Exclusive while holders are taken away; shared while they are opened.
    Removal,
    /// Telling the tracker what the library holds.
    Sync,
    /// Shared, a lease on everything: for a reader of more images than it can lease one by one.
    Everything,
    /// Being the library's one daemon.
    Daemon,
}

impl Lock {
    pub(crate) fn exclusive(file: File, path: &Path) -> Result<Self> {
        file.lock().on("lock", path).map(|()| Self(file))
    }

    pub(crate) fn shared(file: File, path: &Path) -> Result<Self> {
        file.lock_shared().on("lock", path).map(|()| Self(file))
    }

    /// Locks `file` unless anyone else has.
    pub(crate) fn if_free(file: File, path: &Path) -> Result<Option<Self>> {
        match file.try_lock() {
            Ok(()) => Ok(Some(Self(file))),
            Err(TryLockError::WouldBlock) => Ok(None),
            Err(TryLockError::Error(error)) => Err(error).on("lock", path),
        }
    }

    /// Whether anyone has a lock on the file at `path`.
    pub(crate) fn is_taken(path: &Path) -> Result<bool> {
        let Some(file) = absent_is_none(File::open(path)).on("open", path)? else { return Ok(false) };
        Ok(Self::if_free(file, path)?.is_none())
    }

    pub(crate) fn file(&self) -> &File {
        &self.0
    }
}

/// Hands out the locks and leases of one library.
pub struct Locks {
    pub(crate) directory: Arc<Directory>,
}

impl Locks {
    /// A user who may only read the library gets a shared lock instead, since they change nothing.
    pub fn exclusive(&self, purpose: Purpose) -> Result<Lock> {
        self.with_lock_file(
            purpose,
            if self.directory.is_writable() { Lock::exclusive } else { Lock::shared },
        )
    }

    pub fn shared(&self, purpose: Purpose) -> Result<Lock> {
        self.with_lock_file(purpose, Lock::shared)
    }

    pub fn if_free(&self, purpose: Purpose) -> Result<Option<Lock>> {
        self.with_lock_file(purpose, Lock::if_free)
    }

    /// Leases the manifest or cluster image at `path`. With no descriptor to spare, or no manifest to lock,
    /// the answer is none, and the caller takes [`Purpose::Everything`] instead.
    pub(crate) fn lease_under(&self, path: &Path, _removal: &Lock) -> Option<(Lock, Seat)> {
        let seat = Seat::for_lease()?;
        Some((Lock::shared(File::open(path).ok()?, path).ok()?, seat))
    }

    /// Keeps an image from being removed.
    pub fn lease(&self, image: ImageId) -> Result<Lock> {
        let (_removal, path) =
            (self.shared(Purpose::Removal)?, self.directory.path(Folder::Manifests, image));
        Lock::shared(File::open(&path).on("open", &path)?, &path)
    }

    /// Says that a lease on the image is an export's, which may last for months. In a read-only library it cannot.
    pub fn mark_exported(&self, image: ImageId) -> Result<Option<Lock>> {
        let _removal = self.shared(Purpose::Removal)?;
        let mark = || self.with_file_at(&self.export_path(image), Lock::shared);
        self.directory.is_writable().then(mark).transpose()
    }

    pub fn is_exported(&self, image: ImageId) -> Result<bool> {
        Lock::is_taken(&self.export_path(image))
    }

    pub(crate) fn sweep_export_marks(&self, _removal: &Lock) -> Result<()> {
        for image in self.directory.list(Folder::Locks, EXPORTED)? {
            if !self.is_exported(image)? {
                absent_is_none(std::fs::remove_file(self.export_path(image)))
                    .on("remove", &self.export_path(image))?;
            }
        }
        Ok(())
    }

    fn export_path(&self, image: ImageId) -> PathBuf {
        self.directory.path(Folder::Locks, format!("{image}{EXPORTED}"))
    }

    /// The answer holds for as long as the removal lock is held.
    pub fn is_leased(&self, image: ImageId, _removal: &Lock) -> Result<bool> {
        self.is_read(&self.directory.path(Folder::Manifests, image))
    }

    /// Whether there is a lease on this manifest or cluster image.
    pub(crate) fn is_read(&self, path: &Path) -> Result<bool> {
        Ok(Lock::is_taken(path)? || Lock::is_taken(&self.lock_path(Purpose::Everything))?)
    }

    /// Whether a daemon runs on this library.
    pub fn is_served(&self) -> Result<bool> {
        Lock::is_taken(&self.lock_path(Purpose::Daemon))
    }

    fn lock_path(&self, purpose: Purpose) -> PathBuf {
        self.directory.path(Folder::Locks, format!("{purpose:?}").to_lowercase())
    }

    fn with_lock_file<T>(&self, purpose: Purpose, take: fn(File, &Path) -> Result<T>) -> Result<T> {
        self.with_file_at(&self.lock_path(purpose), take)
    }

    fn with_file_at<T>(&self, path: &Path, take: fn(File, &Path) -> Result<T>) -> Result<T> {
        // NFS gives an exclusive lock only on a file that is open for writing. No other file system minds.
        let for_writing = |create| File::options().read(true).append(true).create(create).open(path);
        let file = match for_writing(false).or_else(|_| File::open(path)) {
            // Nothing has ever taken this lock, so a reader has nobody to wait for. Any file will do.
            Err(_) if !self.directory.is_writable() => File::open(self.directory.root().join(IDENTITY)),
            Err(_) => for_writing(true).inspect(|made| self.directory.ownership.give(made)),
            opened => opened,
        };
        take(file.on("open", path)?, path)
    }
}
