//! The part of a disk that one file system may read.

use std::{cell::Cell, ops::Range};

use blockferry_model::block::BLOCK;

use super::doubt::{Believed, Doubt, sound};
use crate::contents::{FileSystem, Length, Offset, ReadAt};

/// How many more bytes may be read. It ends a walk through trees that loop, or that share their branches.
pub(super) struct Allowance(Cell<u64>);

impl Allowance {
    pub(super) fn new(bytes: Length) -> Self {
        Self(Cell::new(bytes.0))
    }

    pub(super) fn is_spent(&self) -> bool {
        self.0.get() == 0
    }

    fn spend(&self, bytes: u64) -> Believed<()> {
        self.0.set(self.0.get().saturating_sub(bytes.max(BLOCK as u64)));
        if self.is_spent() { Err(Doubt::TooLarge) } else { Ok(()) }
    }
}

/// Its offsets are bytes from the start of the file system.
#[derive(Clone, Copy)]
pub(super) struct Volume<'a> {
    disk: &'a dyn ReadAt,
    start: Offset,
    length: Length,
    allowance: &'a Allowance,
}

impl<'a> Volume<'a> {
    /// As much of `found` as the disk has.
    pub(super) fn of(disk: &'a dyn ReadAt, found: &FileSystem, allowance: &'a Allowance) -> Self {
        let rest = Length(disk.size().0.saturating_sub(found.offset.0));
        Self { disk, start: found.offset, length: found.length.unwrap_or(rest).min(rest), allowance }
    }

    pub(super) fn length(&self) -> u64 {
        self.length.0
    }

    /// The caller bounds `length`.
    pub(super) fn read(&self, at: u64, length: u64) -> Believed<Vec<u8>> {
        self.allowance.spend(length)?;
        let within = self.units(at, length, 1)?;
        self.disk.padded(Offset(self.on_disk(&within).start), length).map_err(Doubt::Unread)
    }

    /// The bytes of `count` units of `size`, if the volume has them all.
    pub(super) fn units(&self, first: u64, count: u64, size: u64) -> Believed<Range<u64>> {
        let end = first.saturating_add(count).saturating_mul(size);
        sound(end <= self.length.0 && end < u64::MAX, "it points past its own end")?;
        Ok(first * size..end)
    }

    /// For bytes that the volume has.
    pub(super) fn on_disk(&self, bytes: &Range<u64>) -> Range<u64> {
        self.start.0 + bytes.start..self.start.0 + bytes.end
    }
}
