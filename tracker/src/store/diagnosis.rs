//! Finds out why RocksDB failed. Its errors carry no error number, so the system is asked.

use std::{
    fs::File,
    path::{Path, PathBuf},
};

use blockferry_host::space::{free_bytes, lacks_inodes};
use blockferry_model::failure::{Failure, Kind};
use parking_lot::Mutex;
use rocksdb::{Error, ErrorKind};
use rustix::process::{FlockType, fcntl_getlk};

/// With less than this free, RocksDB may fail to set space aside for a log, or to write out its buffers.
const WORKING_ROOM: u64 = 64 << 20;

pub(super) struct Diagnosis {
    path: PathBuf,
    /// The last error that a full disk explained. RocksDB goes on giving it for a while after there is room.
    for_lack_of_room: Mutex<Option<Error>>,
}

impl Diagnosis {
    pub(super) fn new(path: &Path) -> Self {
        Self { path: path.into(), for_lack_of_room: Mutex::default() }
    }

    pub(super) fn of_opening(&self, error: &Error) -> Failure {
        if !self.is_locked() {
            return self.of(error);
        }
        Kind::Conflict.because(format!(
            "{} is in use by another tracker; stop that one, or choose another directory with --data",
            self.path.display()
        ))
    }

    pub(super) fn of(&self, error: &Error) -> Failure {
        let (path, mut known) = (self.path.display(), self.for_lack_of_room.lock());
        if known.as_ref() == Some(error) || (error.kind() == ErrorKind::IOError && self.is_full()) {
            *known = Some(error.clone());
            return Kind::NoSpace.because(format!("the tracker's disk is full; make room for {path}"));
        }
        Kind::Other.because(format!("the catalog in {path} failed: {error}"))
    }

    /// Whether another process has RocksDB's lock. Closing the file gives up any lock of ours on it, so this is only
    /// for a store that we do not have open.
    fn is_locked(&self) -> bool {
        File::open(self.path.join("LOCK"))
            .is_ok_and(|file| matches!(fcntl_getlk(file, &FlockType::WriteLock.into()), Ok(Some(_))))
    }

    fn is_full(&self) -> bool {
        free_bytes(&self.path).is_ok_and(|free| free < WORKING_ROOM) || lacks_inodes(&self.path)
    }
}
