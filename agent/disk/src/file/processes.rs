//! The files that other processes have, as far as `/proc` shows them to this user.

use std::{
    fmt, fs,
    os::unix::fs::PermissionsExt,
    path::{Path, PathBuf},
};

use blockferry_model::names::printable;

use super::{Identity, entries};

pub(super) struct Process {
    id: u32,
    directory: PathBuf,
}

pub(super) fn others() -> impl Iterator<Item = Process> {
    entries(Path::new("/proc")).filter_map(|directory| {
        let id = directory.file_name()?.to_str()?.parse().ok().filter(|&id| id != std::process::id())?;
        Some(Process { id, directory })
    })
}

impl Process {
    pub(super) fn open_files(&self) -> impl Iterator<Item = Identity> + use<> {
        entries(&self.directory.join("fd")).filter_map(|descriptor| Self::file_at(&descriptor))
    }

    /// Whether it has the file at this canonical path open or mapped for writing.
    pub(super) fn may_write(&self, file: Identity, path: &Path) -> bool {
        // The mode of a descriptor's link is the mode that it was opened in.
        let for_writing = |descriptor: &PathBuf| {
            descriptor.symlink_metadata().is_ok_and(|link| link.permissions().mode() & 0o200 != 0)
        };
        let mut descriptors = entries(&self.directory.join("fd")).filter(for_writing);
        descriptors.any(|descriptor| Self::file_at(&descriptor) == Some(file)) || self.maps(file, path)
    }

    /// Reads lines such as `7f00-7f10 rw-s 00000000 fe:00 4711   /srv/web.img`. On btrfs and overlayfs the device
    /// is not the one that `stat` gives, so the file is known by its inode and its name.
    fn maps(&self, file: Identity, path: &Path) -> bool {
        let maps = fs::read(self.directory.join("maps")).unwrap_or_default();
        let (inode, name) = (file.inode.to_string(), path.file_name().unwrap_or_default().to_string_lossy());
        String::from_utf8_lossy(&maps).lines().filter(|line| line.ends_with(&*name)).any(|line| {
            let fields: Vec<_> = line.split_whitespace().collect();
            matches!(fields[..], [_, "rw-s" | "rwxs" | "-w-s", _, _, mapped, ..] if mapped == inode)
        })
    }

    /// A file on a dead mount is asked after by its own directory, so that it hides none of the others.
    fn file_at(descriptor: &Path) -> Option<Identity> {
        let (target, descriptor) = (fs::read_link(descriptor).ok()?, descriptor.to_owned());
        let directory = target.parent().filter(|_| target.is_absolute())?;
        super::in_time(directory, move || descriptor.metadata()).ok().as_ref().map(Identity::from)
    }
}

impl fmt::Display for Process {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = fs::read(self.directory.join("comm")).unwrap_or_default();
        write!(formatter, "process {} ({})", self.id, printable(String::from_utf8_lossy(&name).trim()))
    }
}
