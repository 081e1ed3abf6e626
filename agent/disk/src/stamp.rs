//! Tells whether a file has changed without reading it.

use std::{
    fs::Metadata,
    os::unix::fs::{FileTypeExt, MetadataExt},
    path::{Path, PathBuf},
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use blockferry_model::failure::{OnFile, Result};
use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::{device, file};

/// Longer than one tick of the clock that the kernel stamps files with.
const CLOCK_TICK: Duration = Duration::from_millis(12);

/// The change time is the one that no program can set back. The device number is left out, because it
/// can differ after a reboot.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Stamp {
    size: u64,
    inode: u64,
    modified: (i64, i64),
    changed: (i64, i64),
    /// A hash of what else the content depends on: the stamps of its parts, or a device's history.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    beneath: Option<u64>,
}

impl Stamp {
    /// This stamp together with those that `parts` have now.
    pub fn with_files(self, parts: &[PathBuf]) -> Result<Self> {
        let stamp = |part: &PathBuf| Ok(Self::from(&file::metadata(part).on("read", part)?));
        Ok(self.with_parts(parts.iter().map(stamp).collect::<Result<_>>()?))
    }

    pub(super) fn with_parts(self, parts: Vec<Self>) -> Self {
        if parts.is_empty() {
            return self;
        }
        Self {
            beneath: Some(xxh3_64(serde_json::json!([self.beneath, parts]).to_string().as_bytes())),
            ..self
        }
    }

    /// A hash that a write to a file or to its parts changes, and a new owner does not. None if it has no parts, or
    /// one cannot be seen. Like [`Self::shows_no_write_since`], it is no proof.
    pub fn writes_to(path: &Path, parts: &[PathBuf]) -> Option<u64> {
        let written = |path: &Path| Some(Self { changed: (0, 0), ..Self::from(&file::metadata(path).ok()?) });
        let parts = parts
            .iter()
            .map(|part| written(part))
            .collect::<Option<Vec<_>>>()
            .filter(|parts| !parts.is_empty())?;
        Some(xxh3_64(serde_json::json!([written(path)?, parts]).to_string().as_bytes()))
    }

    /// A hint, and no proof: a writer can set the modification time back.
    pub fn shows_no_write_since(self, earlier: Self) -> bool {
        Self { changed: earlier.changed, ..self } == earlier
    }

    /// Waits, if the file has only just changed, until another change would give it another stamp.
    pub fn settle(self) {
        std::thread::sleep(self.unsettled_for());
    }

    /// Whether any change from now on gives the file another stamp.
    pub fn is_settled(self) -> bool {
        self.unsettled_for().is_zero()
    }

    fn unsettled_for(self) -> Duration {
        let (seconds, nanos) = self.changed;
        // No fraction at all means a file system that counts whole seconds.
        let tick = if nanos == 0 { Duration::from_secs(1) } else { CLOCK_TICK };
        let changed = UNIX_EPOCH + Duration::new(seconds.max(0) as u64, nanos as u32);
        (changed + tick).duration_since(SystemTime::now()).unwrap_or_default().min(tick)
    }
}

/// The stamp under which a packed file's image is remembered. The first release unpacked by other rules, and
/// remembered under the plain stamp, so its answers are never found.
pub fn packed_stamp(stamp: Stamp) -> Stamp {
    stamp.with_parts(vec![Stamp::default()])
}

impl From<&Metadata> for Stamp {
    fn from(metadata: &Metadata) -> Self {
        if metadata.file_type().is_block_device() {
            return Self {
                beneath: Some(xxh3_64(device::history(metadata.rdev(), |file| Self::from(file)).as_bytes())),
                ..Self::default()
            };
        }
        Self {
            size: metadata.len(),
            inode: metadata.ino(),
            modified: (metadata.mtime(), metadata.mtime_nsec()),
            changed: (metadata.ctime(), metadata.ctime_nsec()),
            beneath: None,
        }
    }
}
