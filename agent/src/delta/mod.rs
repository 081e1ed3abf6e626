//! Makes frames small by leaning on what the destination already has.
//!
//! A source that has similar blocks itself finds them by their sketches and compresses against them. One
//! that has not is offered hashes of pieces of the destination's, and leaves out what matches.

mod compress;
mod encoder;
mod frame;
mod pieces;
mod sketch;

use blockferry_model::{
    block::{BLOCK, Buffer, Extent, Position, blocks_in},
    failure::Result,
    runs::Runs,
};
pub(crate) use encoder::{Encoder, Levels};
pub(crate) use frame::{Context, FRAME_BLOCKS, MAX_FRAME_BYTES, decode};
pub(crate) use pieces::{Offer, Offered, sample};
pub(crate) use sketch::Sketches;

use crate::library::{Holders, Library, Recipe};

/// Blocks from here and there in a library, read as if they lay end to end.
#[derive(Clone, Default)]
pub(crate) struct Gathered {
    pub(crate) holders: Holders,
    pub(crate) recipe: Recipe,
}

impl Gathered {
    pub(crate) fn open(library: &Library, runs: &Runs) -> Result<Self> {
        Self::of(Holders::open(library, runs.files())?, runs)
    }

    pub(crate) fn for_sending(library: &Library, runs: &Runs) -> Result<Self> {
        Self::of(Holders::for_sending(library, runs.files())?, runs)
    }

    fn of(holders: Holders, runs: &Runs) -> Result<Self> {
        Ok(Self { recipe: holders.resolve(runs.iter().copied())?, holders })
    }

    pub(crate) fn extent(&self) -> Extent {
        (Position(0)..self.recipe.end()).into()
    }

    pub(crate) fn read(&self, extent: Extent) -> Result<Buffer> {
        self.holders.read_new(&self.recipe, extent)
    }

    /// Appends an extent's blocks to `buffer`.
    fn append(&self, extent: Extent, buffer: &mut Buffer) -> Result<()> {
        self.holders.read(&self.recipe, extent, buffer.grow(extent.buffer_len()))
    }

    /// Appends bytes that need not be whole blocks to `buffer`.
    fn append_bytes(&self, bytes: std::ops::Range<u64>, buffer: &mut Buffer) -> Result<()> {
        let extent = Extent::from(Position(bytes.start / BLOCK as u64)..Position(blocks_in(bytes.end)));
        let skipped = (bytes.start - extent.start.offset()) as usize;
        buffer.extend_from_slice(&self.read(extent)?[skipped..][..(bytes.end - bytes.start) as usize]);
        Ok(())
    }
}
