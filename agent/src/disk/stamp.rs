//! Tells whether a file has changed without reading it.

use std::{
    fs::Metadata,
    os::unix::fs::MetadataExt,
    path::Path,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use serde::{Deserialize, Serialize};

/// Longer than one tick of the clock that the kernel stamps files with.
const CLOCK_TICK: Duration = Duration::from_millis(12);

/// The change time is the one that no program can set back. The device number is left out, because it
/// can differ after a reboot.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Stamp {
    size: u64,
    inode: u64,
    modified: (i64, i64),
    changed: (i64, i64),
}

impl Stamp {
    pub(crate) fn of(path: &Path) -> Option<Self> {
        path.metadata().ok().as_ref().map(Self::from)
    }

    /// Waits, if the file has only just changed, until another change would give it another stamp.
    pub(crate) fn settle(self) {
        let (seconds, nanos) = self.changed;
        // No fraction at all means a file system that counts whole seconds.
        let tick = if nanos == 0 { Duration::from_secs(1) } else { CLOCK_TICK };
        let changed = UNIX_EPOCH + Duration::new(seconds.max(0) as u64, nanos as u32);
        std::thread::sleep((changed + tick).duration_since(SystemTime::now()).unwrap_or_default().min(tick));
    }
}

impl From<&Metadata> for Stamp {
    fn from(metadata: &Metadata) -> Self {
        Self {
            size: metadata.len(),
            inode: metadata.ino(),
            modified: (metadata.mtime(), metadata.mtime_nsec()),
            changed: (metadata.ctime(), metadata.ctime_nsec()),
        }
    }
}
