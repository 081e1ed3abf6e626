//! Reads stretches of an image as if they lay end to end.

use std::{
    cell::Cell,
    io::{self, BufRead, Read},
    ops::Range,
    rc::Rc,
};

use blockferry_model::block::{BLOCK, Blocks, Buffer, Extent};

use crate::Sequence;

/// Most streams are small, so reads begin short and double.
const READS: Range<u64> = 2 * BLOCK as u64..1 << 20;

pub(crate) struct Input<'a> {
    image: &'a Sequence,
    ranges: &'a [Range<u64>],
    /// The bytes that have been consumed.
    position: Rc<Cell<u64>>,
    /// A range at or before the position, and the bytes of those before it.
    cursor: (usize, u64),
    buffer: Buffer,
    unread: Range<usize>,
    next_read: u64,
}

impl<'a> Input<'a> {
    pub(crate) fn new(image: &'a Sequence, ranges: &'a [Range<u64>]) -> Self {
        let (buffer, unread) = Default::default();
        Self {
            image,
            ranges,
            position: Rc::default(),
            cursor: (0, 0),
            buffer,
            unread,
            next_read: READS.start,
        }
    }

    pub(crate) fn position(&self) -> u64 {
        self.position.get()
    }

    /// Shows the position while a decoder has the input.
    pub(crate) fn odometer(&self) -> Rc<Cell<u64>> {
        self.position.clone()
    }

    pub(crate) fn skip(&mut self, bytes: u64) {
        self.position.set(self.position() + bytes);
        self.unread.start += bytes.min(self.unread.len() as u64) as usize;
    }

    pub(crate) fn array<const N: usize>(&mut self) -> io::Result<[u8; N]> {
        let mut bytes = [0; N];
        self.read_exact(&mut bytes).map(|()| bytes)
    }

    /// Where in the image the bytes from `start` up to the position lie.
    pub(crate) fn ranges_since(&self, start: u64) -> Vec<Range<u64>> {
        let placed = self.ranges.iter().scan(0, |before, range| {
            Some((std::mem::replace(before, *before + (range.end - range.start)), range))
        });
        let clipped = placed.take_while(|(before, _)| *before < self.position()).map(|(before, range)| {
            range.start + start.saturating_sub(before)
                ..range.end.min(range.start + (self.position() - before))
        });
        clipped.filter(|range| !range.is_empty()).collect()
    }

    /// What is left of the range that the position is in.
    fn ahead(&mut self) -> Option<Range<u64>> {
        loop {
            let (index, before) = self.cursor;
            let range = self.ranges.get(index)?;
            let start = range.start + (self.position() - before);
            if start < range.end {
                return Some(start..range.end);
            }
            self.cursor = (index + 1, before + (range.end - range.start));
        }
    }
}

impl BufRead for Input<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.unread.is_empty()
            && let Some(ahead) = self.ahead()
        {
            let bytes = ahead.start..ahead.end.min(ahead.start + self.next_read);
            let extent = Extent::touching(bytes.clone());
            self.buffer = self.image.read_new(extent).map_err(io::Error::other)?;
            self.unread =
                (bytes.start - extent.start.offset()) as usize..(bytes.end - extent.start.offset()) as usize;
            self.next_read = READS.end.min(2 * self.next_read);
        }
        Ok(&self.buffer[self.unread.clone()])
    }

    fn consume(&mut self, bytes: usize) {
        self.skip(bytes as u64);
    }
}

impl Read for Input<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let length = self.fill_buf()?.read(buffer)?;
        self.consume(length);
        Ok(length)
    }
}
