//! Turns blocks into patches and back. A patch is small because it leans on what the destination already has.
//!
//! A source that has similar blocks itself finds them by their sketches. One that has not is offered hashes of pieces of
//! the destination's, and leaves out what matches. The rest goes in one of two forms:
//!
//! - A *frame* is zstd with the similar blocks as its prefix. Every release reads it.
//! - A *parcel* matches approximately (`delta/`), and unpacks compressed files (`stream/`). `patcher/` makes it.
//!
//! All of it is functions of bytes: it knows no file, library or connection.

mod compress;
mod delta;
mod encoder;
mod frame;
mod offer;
mod parcel;
mod patcher;
mod pulse;
mod sequence;
mod sketch;
mod stream;
#[cfg(test)]
mod tests;

pub use delta::{Search, Strength};
pub use encoder::{Encoder, Levels};
pub use frame::{Context, FRAME_BLOCKS, Frame, MAX_FRAME_BYTES, decode};
pub use offer::{Offer, OfferPart, Offered, sample};
pub use parcel::{ImageIndex, MAX_PARCEL_BYTES, Parcel};
pub use patcher::{Aim, InMemory, Job, Mix, Patcher, Scratch, Surroundings, verbatim};
pub use pulse::Pulse;
pub use sequence::Sequence;
pub use sketch::Sketches;
