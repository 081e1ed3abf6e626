//! Turns blocks into frames and back. Frames are small because they lean on what the destination already has.
//!
//! A source that has similar blocks itself finds them by their sketches and compresses against them. One
//! that has not is offered hashes of pieces of the destination's, and leaves out what matches.
//!
//! All of it is functions of bytes: it knows no file, library or connection.

mod compress;
mod encoder;
mod frame;
mod offer;
mod sequence;
mod sketch;
#[cfg(test)]
mod tests;

pub use encoder::{Encoder, Levels};
pub use frame::{Context, FRAME_BLOCKS, Frame, MAX_FRAME_BYTES, decode};
pub use offer::{Offer, OfferPart, Offered, sample};
pub use sequence::Sequence;
pub use sketch::Sketches;
