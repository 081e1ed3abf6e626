//! What `lz4 -l` writes: a magic, then blocks with their packed lengths. It has no checksum, and no end mark.

use std::{
    io::{self, BufRead, Read},
    ops::Range,
};

use super::lookahead::Lookahead;

const BLOCK: usize = 8 << 20;
/// The most that a block can grow to. A larger number is the magic of what follows.
const MAX_PACKED: usize = BLOCK + BLOCK / 255 + 16;

pub(super) struct LegacyLz4<'a> {
    pub(super) packed: Lookahead<'a>,
    block: Vec<u8>,
    unread: Range<usize>,
    total: u64,
}

impl<'a> LegacyLz4<'a> {
    pub(super) const MAGIC: &'static [u8] = b"\x02\x21\x4c\x18";

    /// The caller has peeked at the magic.
    pub(super) fn new(mut packed: Lookahead<'a>) -> Self {
        packed.consume(Self::MAGIC.len());
        Self { packed, block: vec![0; BLOCK], unread: 0..0, total: 0 }
    }

    /// Returns false at the end.
    fn next_block(&mut self) -> io::Result<bool> {
        let next = self.packed.peek(5)?;
        let length = match next.split_first_chunk() {
            None if next.iter().all(|&byte| byte == 0) => return Ok(false),
            None => return Err(io::ErrorKind::UnexpectedEof.into()),
            // The kernel's build appends the unpacked size.
            Some((last, [])) if u32::from_le_bytes(*last) == self.total as u32 => {
                self.packed.consume(4);
                return Ok(false);
            }
            Some((length, _)) => u32::from_le_bytes(*length) as usize,
        };
        if !(1..=MAX_PACKED).contains(&length) {
            return Ok(false);
        }
        self.packed.consume(4);
        let packed = self.packed.peek(length)?;
        if packed.len() < length {
            return Err(io::ErrorKind::UnexpectedEof.into());
        }
        self.unread = 0..lz4::block::decompress_to_buffer(packed, Some(BLOCK as i32), &mut self.block)?;
        self.packed.consume(length);
        self.total += self.unread.len() as u64;
        Ok(true)
    }
}

impl Read for LegacyLz4<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.unread.is_empty() && self.next_block()? {}
        let read = (&self.block[self.unread.clone()]).read(buffer)?;
        self.unread.start += read;
        Ok(read)
    }
}
