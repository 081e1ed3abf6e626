//! Finds who has a file open.

use std::{
    collections::HashMap,
    fs::{self, File},
    os::unix::fs::OpenOptionsExt,
    path::Path,
};

use blockferry_host::durable::absent_is_none;
use blockferry_model::failure::{OnFile, Result};

use super::{Identity, locks, loops, processes};

/// The files that other processes and loop devices have open, as far as this user can see.
pub struct OpenFiles(HashMap<Identity, String>);

impl OpenFiles {
    pub fn now() -> Self {
        let mut open = HashMap::new();
        for process in processes::others() {
            let name = process.to_string();
            open.extend(process.open_files().map(|file| (file, name.clone())));
        }
        open.extend(loops::attached().map(|device| (device.file, device.node.display().to_string())));
        Self(open)
    }

    /// Another user's descriptors are hidden, but its locks are not.
    pub fn user_of(&self, path: &Path) -> Result<Option<String>> {
        let Some(file) = absent_is_none(super::metadata(path)).on("read", path)? else { return Ok(None) };
        let file = Identity::from(&file);
        let locked = || {
            let opened = File::options().read(true).custom_flags(libc::O_NONBLOCK).open(path);
            opened.and_then(|opened| locks::is_locked(&opened)).unwrap_or_else(|_| may_be_locked(file))
        };
        Ok(self.0.get(&file).cloned().or_else(|| locked().then(|| "another user's process".into())))
    }
}

/// For a file that cannot be asked, reads lines such as `3: OFDLCK ADVISORY READ -1 fe:00:4711 100 101`. On btrfs
/// the device is not the one that `stat` gives, so any lock on an inode of that number counts.
fn may_be_locked(file: Identity) -> bool {
    let (locks, inode) = (fs::read_to_string("/proc/locks").unwrap_or_default(), format!(":{}", file.inode));
    locks.lines().any(|line| {
        let fields: Vec<_> = line.split_whitespace().collect();
        matches!(fields[..], [_, "OFDLCK" | "POSIX", _, _, _, locked, ..] if locked.ends_with(&inode))
    })
}

#[cfg(test)]
mod tests {
    use rustix::fs::{FlockOperation, fcntl_lock};

    use super::*;

    /// This process's descriptors are passed over, just as another user's are.
    #[test]
    fn a_lock_gives_away_a_process_whose_descriptors_are_not_seen() {
        let file = tempfile::NamedTempFile::new().unwrap();
        fcntl_lock(file.as_file(), FlockOperation::LockShared).unwrap();
        assert!(may_be_locked(Identity::at(file.path()).unwrap()));
        assert!(OpenFiles::now().user_of(file.path()).unwrap().is_some());
    }
}
