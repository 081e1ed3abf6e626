//! What a disk of any format gives its reader.

use std::{fs::File, path::PathBuf};

use blockferry_model::{
    block::{Extent, Position},
    failure::{Failure, Kind, Result},
};
use rangemap::RangeSet;

use crate::{Input, Stamp};

pub trait Disk: Send + Sync {
    /// In bytes.
    fn size(&self) -> u64;

    /// Fills `buffer` with whole blocks. What lies past the end reads as zeros.
    fn read(&self, at: Position, buffer: &mut [u8]) -> Result<()>;

    /// Says that these blocks will soon be read, so that the disk can work on many reads at once.
    fn prefetch(&self, _extent: Extent) {}

    /// The first blocks at or after `from` that may be something other than zeros.
    fn next_data(&self, from: Position) -> Result<Option<Extent>>;

    /// The stamp that what is being read has now.
    fn stamp(&self) -> Result<Stamp>;

    /// The file, if every block lies in it at its own position, so that storage can be shared with it.
    fn raw_file(&self) -> Option<&File>;

    /// The other files that it reads.
    fn parts(&self) -> &[PathBuf] {
        &[]
    }
}

/// Zeroes what a read would take from past the end of a disk, and returns the rest of its buffer.
pub(crate) fn zero_past_end(size: u64, at: Position, buffer: &mut [u8]) -> &mut [u8] {
    let within = size.saturating_sub(at.offset()).min(buffer.len() as u64);
    let (within, past) = buffer.split_at_mut(within as usize);
    past.fill(0);
    within
}

/// The first of `data` at or after `from`.
pub(crate) fn next_within(data: &RangeSet<Position>, from: Position) -> Option<Extent> {
    data.overlapping(&(from..Position(u64::MAX)))
        .next()
        .map(|data| Extent::from(data.start.max(from)..data.end))
}

pub(crate) fn changed(input: &Input) -> Failure {
    Kind::Verification.because(format!(
        "{} changed while it was being read; try again once nothing writes to it or to the files under it",
        input.name()
    ))
}
