//! Spans and their seals.

use serde::{Deserialize, Serialize};

use crate::block::{Extent, Fingerprint};

const MIN_SPAN_BLOCKS: usize = 4;
pub const MAX_SPAN_BLOCKS: usize = 128;
/// The most spans that an image may have: about 8 TiB of data that is not zeros.
pub const MAX_SPANS: u64 = 1 << 26;

/// Whether a span that has reached `blocks` ends with the block `last`. One also ends before a block of zeros.
pub fn ends_span(blocks: usize, last: &Fingerprint) -> bool {
    blocks >= MAX_SPAN_BLOCKS || (blocks >= MIN_SPAN_BLOCKS && last.0[0].is_multiple_of(32))
}

/// BLAKE3 over a span's bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Seal(pub [u8; 32]);

impl Seal {
    pub fn of(bytes: &[u8]) -> Self {
        Self(blake3::hash(bytes).into())
    }
}

/// A span at its place in an image.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub extent: Extent,
    pub seal: Seal,
}

impl Span {
    /// Of a buffer of the span's whole blocks, the part that lies within an image of `size`.
    pub fn bytes<'a>(&self, blocks: &'a [u8], size: u64) -> &'a [u8] {
        &blocks[..self.extent.bytes_within(size) as usize]
    }

    pub fn holds(&self, blocks: &[u8], size: u64) -> bool {
        Seal::of(self.bytes(blocks, size)) == self.seal
    }
}
