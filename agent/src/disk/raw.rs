//! A raw disk file, sparse or not.

use std::{
    fs::File,
    io,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use blockferry_common::{
    block::{BLOCK, Extent, Position, blocks_in},
    failure::{Kind, OnFile, Result},
};
use rustix::{
    fs::{SeekFrom, seek},
    io::Errno,
};

use super::{Disk, Stamp};

pub(crate) struct RawDisk {
    file: File,
    path: PathBuf,
    size: u64,
}

impl RawDisk {
    pub(crate) fn open(path: &Path) -> Result<Self> {
        // Looked at first, since opening a pipe would wait for a writer.
        let kind = path.metadata().on("read", path)?.file_type();
        if !kind.is_file() {
            let what = if kind.is_dir() { "a directory" } else { "not a regular file" };
            return Err(Kind::Usage.because(format!("{} is {what}; name a disk image file", path.display())));
        }
        let file = File::open(path).on("read", path)?;
        Ok(Self { size: file.metadata().on("read", path)?.len(), file, path: path.into() })
    }
}

impl Disk for RawDisk {
    fn size(&self) -> u64 {
        self.size
    }

    fn read(&self, at: Position, buffer: &mut [u8]) -> Result<()> {
        read_padded(&self.file, at, buffer).on("read", &self.path)
    }

    fn next_data(&self, from: Position) -> Result<Option<Extent>> {
        next_data(&self.file, from, self.size).on("read", &self.path)
    }

    fn stamp(&self) -> Result<Stamp> {
        Ok(Stamp::from(&self.file.metadata().on("read", &self.path)?))
    }

    fn raw_file(&self) -> Option<&File> {
        Some(&self.file)
    }
}

/// Reads blocks, with zeros for what lies past the end of the file.
pub(crate) fn read_padded(file: &File, at: Position, buffer: &mut [u8]) -> io::Result<()> {
    let mut filled = 0;
    while filled < buffer.len() {
        match file.read_at(&mut buffer[filled..], at.offset() + filled as u64) {
            Ok(0) => break,
            Ok(read) => filled += read,
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    buffer[filled..].fill(0);
    Ok(())
}

/// The first data extent at or after `from`, widened to whole blocks.
pub(crate) fn next_data(file: &File, from: Position, size: u64) -> io::Result<Option<Extent>> {
    let (start, end) = match seek(file, SeekFrom::Data(from.offset())) {
        Ok(start) => (start, seek(file, SeekFrom::Hole(start))?.min(size)),
        Err(Errno::NXIO) => return Ok(None),
        // The file system cannot tell where its holes are.
        Err(Errno::INVAL | Errno::NOTSUP) => (from.offset(), size),
        Err(error) => return Err(error.into()),
    };
    Ok((start < end).then(|| Extent::from(Position(start / BLOCK as u64)..Position(blocks_in(end)))))
}
