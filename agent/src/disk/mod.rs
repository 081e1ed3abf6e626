//! Reads a disk as its guest sees it.

mod raw;
mod stamp;

use std::{fs::File, path::Path};

use blockferry_common::{
    block::{Extent, Position},
    failure::Result,
};
pub(crate) use raw::{RawDisk, next_data, read_padded};
pub(crate) use stamp::Stamp;

pub(crate) trait Disk: Send + Sync {
    /// In bytes.
    fn size(&self) -> u64;

    /// Fills `buffer` with whole blocks. What lies past the end reads as zeros.
    fn read(&self, at: Position, buffer: &mut [u8]) -> Result<()>;

    /// The first blocks at or after `from` that may be something other than zeros.
    fn next_data(&self, from: Position) -> Result<Option<Extent>>;

    /// The stamp that what is being read has now.
    fn stamp(&self) -> Result<Stamp>;

    /// The file, if every block lies in it at its own position, so that storage can be shared with it.
    fn raw_file(&self) -> Option<&File>;
}

pub(crate) fn open(path: &Path) -> Result<Box<dyn Disk>> {
    Ok(Box::new(RawDisk::open(path)?))
}
