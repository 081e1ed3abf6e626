//! Real file systems of a test's own, which need root.

use std::{
    fs::{self, File},
    io::{self, Write},
    path::{Path, PathBuf},
};

use blockferry_integration::{MIB, Program, args};

/// Unmounted when dropped.
pub(super) struct Mount(PathBuf);

impl Mount {
    pub(super) fn memory(at: PathBuf, bytes: usize) -> Self {
        fs::create_dir_all(&at).unwrap();
        let size = format!("size={bytes}");
        Program::new("mount").args(args!["-t", "tmpfs", "-o", size, "tmpfs", at]).succeeds();
        Self(at)
    }

    /// Mounts the file system in a file, which replays its journal.
    pub(super) fn device(at: PathBuf, device: &Path) -> Self {
        fs::create_dir_all(&at).unwrap();
        crate::taking_a_loop_device("mount").args(args!["-o", "loop", device, at]).succeeds();
        Self(at)
    }

    /// Shows a directory at a second place, where nobody can write to it.
    pub(super) fn read_only(at: PathBuf, directory: &Path) -> Self {
        fs::create_dir_all(&at).unwrap();
        Program::new("mount").args(args!["-o", "bind,ro", directory, at]).succeeds();
        Self(at)
    }

    pub(super) fn path(&self) -> &Path {
        &self.0
    }

    pub(super) fn resize(&self, bytes: usize) {
        Program::new("mount").args(args!["-o", format!("remount,size={bytes}"), self.0]).succeeds();
    }

    /// Takes all the free space but `spare` bytes, as another program would.
    pub(super) fn fill(&self, spare: u64) {
        let (mut ballast, chunk) = (File::create(self.0.join("ballast")).unwrap(), vec![1; MIB]);
        let full = std::iter::repeat_with(|| ballast.write_all(&chunk)).find_map(Result::err).unwrap();
        assert_eq!(full.kind(), io::ErrorKind::StorageFull);
        ballast.set_len(ballast.metadata().unwrap().len().saturating_sub(spare)).unwrap();
    }

    pub(super) fn make_room(&self) {
        fs::remove_file(self.0.join("ballast")).unwrap();
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        Program::new("umount").args(args!["--lazy", self.0]).run();
    }
}
