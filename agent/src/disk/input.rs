//! A file or block device whose content is not yet trusted.

use std::{
    fmt::Display,
    fs::File,
    io::{Seek, SeekFrom},
    os::{
        fd::AsRawFd,
        unix::fs::{FileExt, FileTypeExt, OpenOptionsExt},
    },
    path::{Path, PathBuf},
};

use blockferry_common::{
    failure::{Failure, Kind, OnFile, Result},
    names::printable,
};

use super::Stamp;

/// qemu locks this byte of a file for as long as it may write to it.
const QEMU_WRITER_BYTE: libc::off_t = 101;

pub(crate) struct Input {
    pub(crate) file: File,
    pub(crate) path: PathBuf,
    /// Where it seems to be, for messages and for the names that it gives other files. That is not its
    /// path if it was unpacked, or reached through a link.
    pub(crate) place: PathBuf,
    pub(crate) length: u64,
    pub(crate) is_device: bool,
}

impl Input {
    pub(crate) fn open(path: &Path) -> Result<Self> {
        // Looked at first, since opening a pipe would wait for a writer.
        let kind = path.metadata().on("read", path)?.file_type();
        if !kind.is_file() && !kind.is_block_device() {
            let what = if kind.is_dir() { "a directory" } else { "not a regular file or a block device" };
            let or = if kind.is_fifo() { ", or - for standard input" } else { "" };
            return Err(
                Kind::Usage.because(format!("{} is {what}; name a disk image file{or}", path.display()))
            );
        }
        let mut file = File::open(path).on("read", path)?;
        // `stat` gives a block device no size.
        let length = file.seek(SeekFrom::End(0)).on("read", path)?;
        file.rewind().on("read", path)?;
        Ok(Self { file, path: path.into(), place: path.into(), length, is_device: kind.is_block_device() })
    }

    /// Opens what a user named, under the path that it will be known by. For a device that is the link that
    /// they gave, since `/dev/vg/web` is another `/dev/dm-N` after a reboot.
    pub(crate) fn named(path: &Path) -> Result<Self> {
        let input = Self::open(path)?;
        let path =
            if input.is_device { std::path::absolute(path) } else { path.canonicalize() }.on("read", path)?;
        utf8(&path)?;
        Ok(Self { place: path.clone(), path, ..input })
    }

    pub(crate) fn stamp(&self) -> Result<Stamp> {
        Ok(Stamp::from(&self.file.metadata().on("read", &self.place)?))
    }

    pub(crate) fn at(self, place: impl Into<PathBuf>) -> Self {
        Self { place: place.into(), ..self }
    }

    pub(crate) fn name(&self) -> String {
        printable(&self.place.to_string_lossy())
    }

    /// Fails if a virtual machine or a mounted file system may be writing to it.
    pub(crate) fn ensure_idle(&self) -> Result<()> {
        let in_use = |by: &str| Err(Kind::Conflict.because(format!("{} is in use: {by}", self.name())));
        if is_locked(&self.file, QEMU_WRITER_BYTE) {
            return in_use(
                "a virtual machine or a qemu tool has it open for writing; stop that, or add a snapshot",
            );
        }
        if self.is_device {
            let alone = File::options().read(true).custom_flags(libc::O_EXCL).open(&self.path);
            if alone.is_err_and(|error| error.kind() == std::io::ErrorKind::ResourceBusy) {
                return in_use("it is mounted, or part of another device; release it, or add a snapshot");
            }
            // Writes that are still cached would reach the device later, and look like a change.
            self.file.sync_data().ok();
        }
        Ok(())
    }

    /// Up to `length` bytes: fewer where the file ends.
    pub(crate) fn read_some(&self, offset: u64, length: u64) -> Result<Vec<u8>> {
        let mut bytes = vec![0; length.min(self.length.saturating_sub(offset)) as usize];
        self.file.read_exact_at(&mut bytes, offset).on("read", &self.place)?;
        Ok(bytes)
    }

    /// A structure that the format says is there. The caller bounds `length`.
    pub(crate) fn read(&self, what: &str, offset: u64, length: u64) -> Result<Vec<u8>> {
        self.ensure_has(what, offset, length)?;
        self.read_some(offset, length)
    }

    pub(crate) fn ensure_has(&self, what: &str, offset: u64, length: u64) -> Result<()> {
        let end = offset.saturating_add(length);
        if end <= self.length {
            return Ok(());
        }
        Err(self.truncated(format!("it has {} bytes, and its {what} runs to byte {end}", self.length)))
    }

    pub(crate) fn truncated(&self, why: impl Display) -> Failure {
        truncated(&self.name(), why)
    }

    pub(crate) fn damaged(&self, why: impl Display) -> Failure {
        damaged(&self.name(), why)
    }

    /// It is sound, but not something that can be read.
    pub(crate) fn refused(&self, is: impl Display) -> Failure {
        Kind::Usage.because(format!("{} is {is}", self.name()))
    }
}

/// rustix's `fcntl_getlk` panics on qemu's kind of lock, which belongs to no process.
#[allow(unsafe_code)]
fn is_locked(file: &File, byte: libc::off_t) -> bool {
    let (l_type, l_whence) = (libc::F_WRLCK as _, libc::SEEK_SET as _);
    let mut lock = libc::flock { l_type, l_whence, l_start: byte, l_len: 1, l_pid: 0 };
    // SAFETY: the descriptor is open, and the call writes only to `lock`, which outlives it.
    let asked = unsafe { libc::fcntl(file.as_raw_fd(), libc::F_OFD_GETLK, &raw mut lock) };
    asked == 0 && i32::from(lock.l_type) != libc::F_UNLCK
}

/// Records and qemu's options are JSON, which has no room for other paths.
pub(super) fn utf8(path: &Path) -> Result<&str> {
    path.to_str()
        .ok_or_else(|| Kind::Usage.because(format!("the path {} is not UTF-8; rename it", path.display())))
}

pub(crate) fn truncated(name: &str, why: impl Display) -> Failure {
    Kind::Verification.because(format!("{name} is truncated: {why}; copy or download it again"))
}

pub(crate) fn damaged(name: &str, why: impl Display) -> Failure {
    Kind::Verification.because(format!("{name} is damaged: {why}; get a sound copy"))
}

/// The big-endian number in `width` bytes of a structure that was read whole.
pub(super) fn big(bytes: &[u8], at: usize, width: usize) -> u64 {
    bytes[at..at + width].iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

/// As [`big`], for a little-endian number.
pub(super) fn little(bytes: &[u8], at: usize, width: usize) -> u64 {
    bytes[at..at + width].iter().rfold(0, |number, &byte| number << 8 | u64::from(byte))
}
