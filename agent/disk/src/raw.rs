//! A raw disk: a file, sparse or not, a block device, or what precedes the footer of a fixed VHD.

use std::{fs::File, io, num::NonZero, os::unix::fs::FileExt, path::Path};

use blockferry_host::fault;
use blockferry_model::{
    block::{Extent, Position, bytes_in},
    failure::{OnFile, Result},
};
use rustix::{
    fs::{Advice, SeekFrom, fadvise, seek},
    io::Errno,
};

use super::{Disk, Input, Stamp, disk::zero_past_end};
use crate::file;

pub struct RawDisk {
    input: Input,
    size: u64,
}

impl RawDisk {
    pub fn open(path: &Path) -> Result<Self> {
        Input::open(path).map(|input| Self { size: input.length, input })
    }

    pub(super) fn new(input: Input, size: u64) -> Self {
        Self { input, size }
    }
}

impl Disk for RawDisk {
    fn size(&self) -> u64 {
        self.size
    }

    fn read(&self, at: Position, buffer: &mut [u8]) -> Result<()> {
        let within = zero_past_end(self.size, at, buffer);
        let read = move |file: &File, buffer: &mut [u8]| {
            fault::point("disk.read").and_then(|()| read_padded(file, at, buffer))
        };
        if !self.input.may_hang {
            return file::watched(&self.input.path, || read(&self.input.file, within))
                .on("read", &self.input.place);
        }
        // A read that is given up may still return, so it gets memory of its own.
        let mut own = vec![0; within.len()];
        within.copy_from_slice(&self.input.ask(move |file| read(file, &mut own).map(|()| own))?);
        Ok(())
    }

    fn prefetch(&self, extent: Extent) {
        if let Some(length) = NonZero::new(bytes_in(extent.blocks)) {
            // Any fault shows when the blocks are read.
            let _ = self
                .input
                .ask(move |file| Ok(fadvise(file, extent.start.offset(), Some(length), Advice::WillNeed)?));
        }
    }

    fn next_data(&self, from: Position) -> Result<Option<Extent>> {
        let size = self.size;
        self.input.ask(move |file| next_data(file, from, size))
    }

    fn stamp(&self) -> Result<Stamp> {
        self.input.stamp()
    }

    fn raw_file(&self) -> Option<&File> {
        Some(&self.input.file).filter(|_| !self.input.is_device && self.size == self.input.length)
    }
}

/// Reads blocks, with zeros for what lies past the end of the file.
pub fn read_padded(file: &File, at: Position, buffer: &mut [u8]) -> io::Result<()> {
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
pub fn next_data(file: &File, from: Position, size: u64) -> io::Result<Option<Extent>> {
    let (start, end) = match seek(file, SeekFrom::Data(from.offset())) {
        Ok(start) => (start, seek(file, SeekFrom::Hole(start))?.min(size)),
        Err(Errno::NXIO) => return Ok(None),
        // The file system cannot tell where its holes are.
        Err(Errno::INVAL | Errno::NOTSUP) => (from.offset(), size),
        Err(error) => return Err(error.into()),
    };
    Ok((start < end).then(|| Extent::touching(start..end)))
}
