//! A span as a draft describes it: enough to plan with, while the destination has yet to compute the rest.

use crate::block::Fingerprint;

/// The first bytes of a fingerprint.
pub type Prefix = [u8; 6];

pub fn prefix(fingerprint: &Fingerprint) -> Prefix {
    std::array::from_fn(|index| fingerprint.0[index])
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct DraftSpan {
    /// Its index among the children of the branches that were sent before it. Those have its name.
    pub child: u32,
    /// One for each block.
    pub hints: Vec<Hint>,
}

/// What a draft says of a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Hint {
    Prefix(Prefix),
    /// It is nowhere else, in the image or at the destination.
    Lone,
    /// It is this one of another image's blocks, counted without those of zeros.
    Borrowed(u32),
}
