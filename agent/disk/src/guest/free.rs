//! The bytes that a file system's maps call free.

use std::ops::Range;

use super::{
    doubt::{Believed, Doubt, sound},
    inode::Inode,
};

/// 64 MB of them, for a whole disk.
pub(super) const MAX_RANGES: usize = 1 << 22;

/// Ranges in order, none of which is empty or touches another.
#[derive(Default)]
pub(super) struct Free(Vec<Range<u64>>);

impl Free {
    /// Adds bytes that lie after all the others.
    pub(super) fn push(&mut self, bytes: Range<u64>) -> Believed<()> {
        let is_full = self.0.len() == MAX_RANGES;
        match self.0.last_mut() {
            _ if bytes.is_empty() => {}
            Some(last) if last.end > bytes.start => {
                return Err(Doubt::Damaged("its free space is out of order"));
            }
            Some(last) if last.end == bytes.start => last.end = bytes.end,
            _ if is_full => return Err(Doubt::TooLarge),
            _ => self.0.push(bytes),
        }
        Ok(())
    }

    pub(super) fn ranges(&self) -> &[Range<u64>] {
        &self.0
    }

    /// The parts of `bytes` that are free.
    pub(super) fn within(&self, bytes: Range<u64>) -> impl Iterator<Item = Range<u64>> {
        let rest = &self.0[self.0.partition_point(|free| free.end <= bytes.start)..];
        rest.iter()
            .map(move |free| free.start.max(bytes.start)..free.end.min(bytes.end))
            .take_while(|part| !part.is_empty())
    }

    pub(super) fn covers(&self, bytes: Range<u64>) -> bool {
        self.within(bytes.clone()).next() == Some(bytes)
    }

    /// For bytes that the file system's own structures take.
    pub(super) fn spares(&self, bytes: Range<u64>) -> Believed<()> {
        sound(self.within(bytes).next().is_none(), "its own structures lie in what it calls free")
    }

    /// Maps can be wrong under a right checksum, so no file is trusted to them.
    pub(super) fn spares_inode(&self, inode: &Inode) -> Believed<()> {
        let mut lost = inode.pieces.iter().flat_map(|piece| self.within(piece.bytes.clone()));
        sound(lost.next().is_none(), "a file lies in what it calls free")
    }
}
