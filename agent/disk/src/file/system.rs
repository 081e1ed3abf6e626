//! The kinds of file system that have to be treated differently.

use std::{fs::File, path::Path};

use rustix::fs::{StatFs, fstatfs, statfs};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum FileSystem {
    /// On this machine's own storage.
    Local,
    /// It never writes a page back, so nothing shows that a mapped one has changed again.
    Memory,
    /// A container's. A mapping holds the file beneath, and not the one that was opened.
    Overlay,
    /// Served by another machine or by a process, or one that we do not know. It may stop answering.
    Remote,
}

impl FileSystem {
    pub fn of(file: &File) -> Self {
        Self::by(fstatfs(file))
    }

    pub(super) fn at(path: &Path) -> Self {
        Self::by(statfs(path))
    }

    fn by(facts: rustix::io::Result<StatFs>) -> Self {
        const EXT: u32 = 0xef53;
        const XFS: u32 = 0x5846_5342;
        const BTRFS: u32 = 0x9123_683e;
        const F2FS: u32 = 0xf2f5_2010;
        const ZFS: u32 = 0x2fc1_2fc1;
        const TMPFS: u32 = 0x0102_1994;
        const RAMFS: u32 = 0x8584_58f6;
        const OVERLAY: u32 = 0x794c_7630;
        match facts.map(|facts| facts.f_type as u32) {
            Ok(EXT | XFS | BTRFS | F2FS | ZFS) => Self::Local,
            Ok(TMPFS | RAMFS) => Self::Memory,
            Ok(OVERLAY) => Self::Overlay,
            _ => Self::Remote,
        }
    }
}
