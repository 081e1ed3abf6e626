//! Finds who has a file open.

use std::{
    collections::HashMap,
    fs,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};

/// The files that other processes and loop devices have open, as far as this user can see.
pub(crate) struct OpenFiles(HashMap<(u64, u64), String>);

impl OpenFiles {
    pub(crate) fn now() -> Self {
        // Another user's descriptors are hidden, but its locks are not, and qemu locks every file of a chain.
        let locks = fs::read_to_string("/proc/locks").unwrap_or_default();
        let mut open: HashMap<_, _> = locks
            .lines()
            .filter_map(locked_file)
            .map(|file| (file, "another user's process".into()))
            .collect();
        for process in entries(Path::new("/proc")) {
            let id = process.file_name().and_then(|name| name.to_str()?.parse::<u32>().ok());
            let Some(id) = id.filter(|&id| id != std::process::id()) else { continue };
            let name = fs::read_to_string(process.join("comm")).unwrap_or_default();
            let files = entries(&process.join("fd")).filter_map(|descriptor| identity(&descriptor));
            open.extend(files.map(|file| (file, format!("process {id} ({})", name.trim()))));
        }
        for device in entries(Path::new("/sys/block")) {
            let backing = fs::read_to_string(device.join("loop/backing_file")).ok();
            let name = format!("/dev/{}", device.file_name().unwrap_or_default().display());
            open.extend(
                backing.and_then(|path| identity(Path::new(path.trim_end()))).map(|file| (file, name)),
            );
        }
        Self(open)
    }

    pub(crate) fn user_of(&self, path: &Path) -> Option<&str> {
        self.0.get(&identity(path)?).map(String::as_str)
    }
}

/// Reads a line such as `3: OFDLCK ADVISORY READ -1 fe:00:4711 100 101`. Our own locks are of the kind `FLOCK`.
fn locked_file(line: &str) -> Option<(u64, u64)> {
    let [_, "OFDLCK" | "POSIX", _, _, _, file, ..] = line.split_whitespace().collect::<Vec<_>>()[..] else {
        return None;
    };
    let [major, minor, inode] = file.split(':').collect::<Vec<_>>()[..] else { return None };
    let hex = |number| u32::from_str_radix(number, 16).ok();
    Some((rustix::fs::makedev(hex(major)?, hex(minor)?), inode.parse().ok()?))
}

fn entries(directory: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path())
}

fn identity(path: &Path) -> Option<(u64, u64)> {
    path.metadata().ok().map(|metadata| (metadata.dev(), metadata.ino()))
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
        assert!(OpenFiles::now().user_of(file.path()).is_some());
    }
}
