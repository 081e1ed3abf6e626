//! What of a library would survive a power cut: each file and directory as it was when it was last synced.
//!
//! It learns only of syncs, so a write that nothing syncs is lost wherever in the product it is made.

use std::{
    collections::{BTreeMap, HashMap},
    ffi::OsString,
    fs::{self, File},
    os::{
        fd::AsRawFd,
        unix::fs::{DirEntryExt, MetadataExt, PermissionsExt},
    },
    path::Path,
};

use rand::{prelude::*, rngs::SmallRng};

const SECTOR: usize = 512;

/// By inode, which tmpfs does not use twice.
#[derive(Default)]
pub(crate) struct Durable {
    files: HashMap<u64, Vec<u8>>,
    directories: HashMap<u64, BTreeMap<OsString, u64>>,
}

impl Durable {
    pub(crate) fn synced(&mut self, file: &File) {
        let (metadata, path) = (file.metadata().unwrap(), format!("/proc/self/fd/{}", file.as_raw_fd()));
        if metadata.is_dir() {
            let entries = fs::read_dir(path).unwrap().flatten().map(|entry| (entry.file_name(), entry.ino()));
            self.directories.insert(metadata.ino(), entries.collect());
        } else {
            self.files.insert(metadata.ino(), fs::read(path).unwrap());
        }
    }

    /// Loses any of what was not synced under `directory`: new names, renames over old ones, and single sectors.
    pub(crate) fn cut_power(&mut self, directory: &Path, rng: &mut SmallRng) {
        let kept = self.directories.get(&directory.metadata().unwrap().ino()).cloned().unwrap_or_default();
        let mut entries = Vec::from_iter(fs::read_dir(directory).unwrap().flatten());
        // Many names are random, and the order in which they were made is not.
        entries.sort_by_key(DirEntryExt::ino);
        for entry in entries {
            let (path, before) = (entry.path(), kept.get(&entry.file_name()));
            let is_directory = entry.file_type().unwrap().is_dir();
            if before == Some(&entry.ino()) || rng.random_bool(0.5) {
                if is_directory { self.cut_power(&path, rng) } else { self.tear(&path, entry.ino(), rng) }
            } else if is_directory {
                fs::remove_dir_all(&path).unwrap();
            } else {
                fs::remove_file(&path).unwrap();
                if let Some(replaced) = before.and_then(|inode| self.files.get(inode)) {
                    fs::write(&path, replaced).unwrap();
                    self.synced(&File::open(&path).unwrap());
                }
            }
        }
        self.synced(&File::open(directory).unwrap());
    }

    fn tear(&mut self, path: &Path, inode: u64, rng: &mut SmallRng) {
        let (mut now, durable) = (fs::read(path).unwrap(), self.files.entry(inode).or_default());
        if now == *durable {
            return;
        }
        let (length, lost) = (now.len(), [0.02, 0.5, 1.0][rng.random_range(0..3)]);
        let length = if rng.random_bool(0.2) { durable.len() } else { length };
        now.resize(length, 0);
        durable.resize(length, 0);
        for (sector, before) in now.chunks_mut(SECTOR).zip(durable.chunks(SECTOR)) {
            if sector != before && rng.random_bool(lost) {
                sector.copy_from_slice(before);
            }
        }
        overwrite(path, &now);
        *durable = now;
    }
}

/// Keeps the inode, and works on a file that is read-only.
pub(crate) fn overwrite(path: &Path, bytes: &[u8]) {
    let permissions = path.metadata().unwrap().permissions();
    fs::set_permissions(path, PermissionsExt::from_mode(0o600)).unwrap();
    fs::write(path, bytes).unwrap();
    fs::set_permissions(path, permissions).unwrap();
}
