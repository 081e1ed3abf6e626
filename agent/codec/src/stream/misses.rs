//! Where a stream's packer chose otherwise than was foretold, and the stream's skeleton.

use std::{cell::Cell, ops::Range};

use blockferry_model::delivery::Level;
use serde::{Deserialize, Serialize};

use crate::delta::{Column, put, take};

/// A miss is told in up to so many numbers, each in its own column.
const NUMBERS: usize = 3;
/// A shorter column compresses better along with those of other streams.
const WORTH_COMPRESSING: usize = 4096;

/// What all the columns of a stream of so many bytes may expand to.
fn most_bytes(packed: usize) -> usize {
    2 * packed + (64 << 10)
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(super) struct Misses {
    skeleton: Column,
    /// Before each miss, the hits since the last.
    runs: Column,
    numbers: [Column; NUMBERS],
}

#[derive(Default)]
pub(super) struct Tally {
    pub(super) hits: usize,
    pub(super) misses: usize,
    run: u64,
    runs: Vec<u8>,
    numbers: [Vec<u8>; NUMBERS],
}

impl Tally {
    pub(super) fn hit(&mut self) {
        (self.hits, self.run) = (self.hits + 1, self.run + 1);
    }

    pub(super) fn miss(&mut self, numbers: &[u32]) {
        put(&mut self.runs, std::mem::take(&mut self.run));
        self.numbers.iter_mut().zip(numbers).for_each(|(column, &number)| put(column, number.into()));
        self.misses += 1;
    }

    /// For a stream of so many bytes.
    pub(super) fn finish(self, skeleton: Vec<u8>, packed: usize) -> Option<Misses> {
        let bytes: usize = self.numbers.iter().chain([&skeleton, &self.runs]).map(Vec::len).sum();
        (bytes <= most_bytes(packed)).then_some(())?;
        let column = |bytes: Vec<u8>| match bytes.len() {
            ..WORTH_COMPRESSING => Some(Column::plain(bytes)),
            _ => Column::write(bytes, &[], Level(9)).ok(),
        };
        let [first, second, third] = self.numbers.map(column);
        Some(Misses {
            skeleton: column(skeleton)?,
            runs: column(self.runs)?,
            numbers: [first?, second?, third?],
        })
    }
}

impl Misses {
    /// Gives the skeleton and the misses of a stream of so many bytes.
    pub(super) fn read(&self, packed: usize) -> Option<(Vec<u8>, Replay)> {
        let left = Cell::new(most_bytes(packed));
        let read = |column: &Column| {
            column.read(&[], left.get()).ok().inspect(|bytes| left.set(left.get() - bytes.len()))
        };
        let cursor = |column: &Column| read(column).map(|bytes| Cursor { unread: 0..bytes.len(), bytes });
        let ([first, second, third], mut runs) = (self.numbers.each_ref().map(cursor), cursor(&self.runs)?);
        Some((read(&self.skeleton)?, Replay { run: runs.next(), runs, numbers: [first?, second?, third?] }))
    }

    pub(super) fn stored_bytes(&self) -> usize {
        self.numbers.iter().chain([&self.skeleton, &self.runs]).map(Column::stored_bytes).sum()
    }
}

pub(super) struct Replay {
    /// The hits before the next miss, if there is one.
    run: Option<u64>,
    runs: Cursor,
    numbers: [Cursor; NUMBERS],
}

impl Replay {
    /// Goes on by one token, and says whether that is a miss.
    #[inline]
    pub(super) fn is_next(&mut self) -> bool {
        let is_miss = self.run == Some(0);
        self.run = if is_miss { self.runs.next() } else { self.run.map(|run| run - 1) };
        is_miss
    }

    pub(super) fn number(&mut self, which: usize) -> Option<u32> {
        self.numbers[which].next()?.try_into().ok()
    }
}

struct Cursor {
    bytes: Vec<u8>,
    unread: Range<usize>,
}

impl Cursor {
    fn next(&mut self) -> Option<u64> {
        let mut rest = &self.bytes[self.unread.clone()];
        take(&mut rest).ok().inspect(|_| self.unread.start = self.unread.end - rest.len())
    }
}
