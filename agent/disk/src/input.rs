//! A file or block device whose content is not yet trusted.

use std::{
    fmt::Display,
    fs::File,
    io::{self, Read, Seek, SeekFrom},
    os::unix::fs::{FileExt, FileTypeExt, OpenOptionsExt},
    path::{Path, PathBuf},
};

use blockferry_model::{
    failure::{Failure, Kind, OnFile, Result},
    names::printable,
};

use super::Stamp;
use crate::file::{self, FileSystem};

pub const SECTOR: u64 = 512;

pub struct Input {
    pub file: File,
    pub path: PathBuf,
    /// Where it seems to be, for messages and for the names that it gives other files. That is not its
    /// path if it was unpacked, or reached through a link.
    pub place: PathBuf,
    pub length: u64,
    pub is_device: bool,
    /// Its calls are made so that they can be given up.
    pub(super) may_hang: bool,
}

impl Input {
    pub fn open(path: &Path) -> Result<Self> {
        // Looked at first, since opening a pipe would wait for a writer.
        let kind = file::metadata(path).on("read", path)?.file_type();
        if !kind.is_file() && !kind.is_block_device() {
            let what = if kind.is_dir() { "a directory" } else { "not a regular file or a block device" };
            let or = if kind.is_fifo() { ", or - for standard input" } else { "" };
            return Err(
                Kind::Usage.because(format!("{} is {what}; name a disk image file{or}", path.display()))
            );
        }
        let (owned, is_device) = (path.to_owned(), kind.is_block_device());
        let open = move || {
            let mut file = File::open(&owned)?;
            // `stat` gives a block device no size.
            let length = file.seek(SeekFrom::End(0))?;
            file.rewind()?;
            let may_hang = is_device || FileSystem::of(&file) == FileSystem::Remote;
            Ok(Self { file, path: owned.clone(), place: owned, length, is_device, may_hang })
        };
        file::in_time(path, open).on("read", path)
    }

    /// Opens what a user named, under the path that it will be known by. For a device that is the link that
    /// they gave, since `/dev/vg/web` is another `/dev/dm-N` after a reboot.
    pub fn named(path: &Path) -> Result<Self> {
        let input = Self::open(path)?;
        let path =
            if input.is_device { std::path::absolute(path) } else { path.canonicalize() }.on("read", path)?;
        Ok(Self { place: path.clone(), path, ..input })
    }

    pub fn stamp(&self) -> Result<Stamp> {
        Ok(Stamp::from(&self.ask(File::metadata)?))
    }

    /// Makes a call on the file, with a deadline if it may hang.
    pub(super) fn ask<T: Send + 'static>(
        &self,
        call: impl FnOnce(&File) -> io::Result<T> + Send + 'static,
    ) -> Result<T> {
        let answer = match self.may_hang {
            true => self.file.try_clone().and_then(|shared| file::in_time(&self.path, move || call(&shared))),
            false => file::watched(&self.path, || call(&self.file)),
        };
        answer.on("read", &self.place)
    }

    pub fn at(self, place: impl Into<PathBuf>) -> Self {
        Self { place: place.into(), ..self }
    }

    pub fn name(&self) -> String {
        printable(&self.place.to_string_lossy())
    }

    /// Fails if a virtual machine or a mounted file system may be writing to it.
    pub fn ensure_idle(&self) -> Result<()> {
        let in_use = |by: &str| Err(Kind::Conflict.because(format!("{} is in use: {by}", self.name())));
        if file::is_written_by_qemu(&self.file) {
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
        for node in file::writable_loops_over(&self.file) {
            // One that we may not open may be mounted.
            if Self::open(&node).and_then(|device| device.ensure_idle()).is_err() {
                return in_use(&format!(
                    "it is the file of {}, which may hold writes that have not reached it; unmount and detach that",
                    node.display()
                ));
            }
        }
        Ok(())
    }

    /// Up to `length` bytes: fewer where the file ends.
    pub fn read_some(&self, offset: u64, length: u64) -> Result<Vec<u8>> {
        let mut bytes = vec![0; length.min(self.length.saturating_sub(offset)) as usize];
        self.ask(move |file| file.read_exact_at(&mut bytes, offset).map(|()| bytes))
    }

    /// A structure that the format says is there. The caller bounds `length`.
    pub fn read(&self, what: &str, offset: u64, length: u64) -> Result<Vec<u8>> {
        self.ensure_has(what, offset, length)?;
        self.read_some(offset, length)
    }

    pub fn ensure_has(&self, what: &str, offset: u64, length: u64) -> Result<()> {
        let end = offset.saturating_add(length);
        if end <= self.length {
            return Ok(());
        }
        Err(self.truncated(format!("it has {} bytes, and its {what} runs to byte {end}", self.length)))
    }

    pub fn truncated(&self, why: impl Display) -> Failure {
        truncated(&self.name(), why)
    }

    pub fn damaged(&self, why: impl Display) -> Failure {
        damaged(&self.name(), why)
    }

    /// It is sound, but not something that can be read.
    pub fn refused(&self, is: impl Display) -> Failure {
        Kind::Usage.because(format!("{} is {is}", self.name()))
    }
}

impl Read for &Input {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        file::watched(&self.path, || (&self.file).read(buffer))
    }
}

/// qemu's options are JSON, which has no room for other paths.
pub(super) fn utf8(path: &Path) -> Result<&str> {
    path.to_str()
        .ok_or_else(|| Kind::Usage.because(format!("the path {} is not UTF-8; rename it", path.display())))
}

pub fn truncated(name: &str, why: impl Display) -> Failure {
    Kind::Verification.because(format!("{name} is truncated: {why}; copy or download it again"))
}

pub fn damaged(name: &str, why: impl Display) -> Failure {
    Kind::Verification.because(format!("{name} is damaged: {why}; get a sound copy"))
}

/// The big-endian number in `width` bytes of a structure that was read whole.
pub(super) fn big(bytes: &[u8], at: usize, width: usize) -> u64 {
    bytes[at..at + width].iter().fold(0, |number, &byte| number << 8 | u64::from(byte))
}

/// As [`big`], for a little-endian number.
pub fn little(bytes: &[u8], at: usize, width: usize) -> u64 {
    bytes[at..at + width].iter().rfold(0, |number, &byte| number << 8 | u64::from(byte))
}
