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
        let mut open = HashMap::new();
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

fn entries(directory: &Path) -> impl Iterator<Item = PathBuf> + use<> {
    fs::read_dir(directory).into_iter().flatten().flatten().map(|entry| entry.path())
}

fn identity(path: &Path) -> Option<(u64, u64)> {
    path.metadata().ok().map(|metadata| (metadata.dev(), metadata.ino()))
}
