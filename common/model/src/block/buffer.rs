//! Memory that blocks are read into.

use std::ops::{Deref, DerefMut};

use super::BLOCK;

/// Bytes that begin at a multiple of the block size, as blocks do in the page cache.
///
/// A large `Vec` begins 16 bytes past one, and on AMD's Zen 3 the kernel copies to there at a quarter of its speed.
#[derive(Default)]
pub struct Buffer {
    padded: Vec<u8>,
    start: usize,
}

impl Buffer {
    pub fn zeroed(length: usize) -> Self {
        let mut buffer = Self::within(vec![0; length + BLOCK]);
        buffer.padded.truncate(buffer.start + length);
        buffer
    }

    /// An empty one. It stays aligned only while it has at most `room` bytes.
    pub fn with_room(room: usize) -> Self {
        let mut buffer = Self::within(Vec::with_capacity(room + BLOCK));
        buffer.padded.resize(buffer.start, 0);
        buffer
    }

    fn within(padded: Vec<u8>) -> Self {
        Self { start: padded.as_ptr().addr().wrapping_neg() % BLOCK, padded }
    }

    /// Appends zeros, and gives them to be filled in.
    pub fn grow(&mut self, bytes: usize) -> &mut [u8] {
        let end = self.padded.len();
        self.padded.resize(end + bytes, 0);
        &mut self.padded[end..]
    }

    pub fn clear(&mut self) {
        self.padded.truncate(self.start);
    }

    pub fn extend_from_slice(&mut self, bytes: &[u8]) {
        self.padded.extend_from_slice(bytes);
    }
}

impl Deref for Buffer {
    type Target = [u8];
    fn deref(&self) -> &[u8] {
        &self.padded[self.start..]
    }
}

impl AsRef<[u8]> for Buffer {
    fn as_ref(&self) -> &[u8] {
        self
    }
}

impl DerefMut for Buffer {
    fn deref_mut(&mut self) -> &mut [u8] {
        &mut self.padded[self.start..]
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_buffer_of_any_size_is_aligned_and_has_just_its_bytes() {
        for length in [0, 1, BLOCK, 3 * BLOCK + 5, 40 << 20] {
            let (zeroed, mut grown) = (Buffer::zeroed(length), Buffer::with_room(length + 2));
            grown.grow(length).fill(7);
            grown.extend_from_slice(&[8, 9]);
            assert_eq!([zeroed.as_ptr().addr() % BLOCK, grown.as_ptr().addr() % BLOCK], [0, 0]);
            assert!(*zeroed == vec![0; length]);
            assert!(*grown == [vec![7; length], vec![8, 9]].concat());
        }
    }
}
