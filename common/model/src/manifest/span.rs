//! Where spans end, and what they are checked against.

use super::{NodeName, Seal};
use crate::block::{Extent, Fingerprint};

const MIN_SPAN_BLOCKS: usize = 4;
pub const MAX_SPAN_BLOCKS: usize = 128;
/// The most spans that an image may have: about 8 TiB of data that is not zeros.
pub const MAX_SPANS: u64 = 1 << 26;

/// Whether a span that has reached `blocks` ends with the block `last`. One also ends before a block of zeros.
pub fn ends_span(blocks: usize, last: &Fingerprint) -> bool {
    blocks >= MAX_SPAN_BLOCKS || (blocks >= MIN_SPAN_BLOCKS && last.0[0].is_multiple_of(32))
}

/// What a span's bytes are held against.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mark {
    /// The quicker to check. Only the span's fingerprints tie it to the uuid.
    Seal(Seal),
    /// It covers the seal and the fingerprints, so names alone can be proved against the uuid.
    Name(NodeName),
}

/// A span at its place in an image.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Span {
    pub extent: Extent,
    pub mark: Mark,
}
