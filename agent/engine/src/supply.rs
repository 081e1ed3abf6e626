//! Whatever yields an image's missing blocks.

use std::sync::Arc;

use async_trait::async_trait;
use blockferry_codec::{Context, Frame, Parcel, Scratch, Sequence};
use blockferry_library::{Gathered, ScratchFile};
use blockferry_model::{
    block::{Blocks, Extent, Position},
    delivery::{Effort, Level, Rate},
    failure::Result,
    runs::Runs,
};
use futures::stream::BoxStream;
use tokio::sync::watch;

use crate::silence::Silence;

/// The most bytes that a supply may have taken in and not yet yielded.
pub const MOST_BUFFERED: usize = 16 << 20;

/// A supply that fails, lies or falls silent is given up, and the transfer is planned again without it.
#[async_trait]
pub trait Supply: Send {
    /// Asks for blocks. The next request comes only after all frames of this one have been taken.
    async fn fetch<'a>(&'a mut self, request: Request<'a>) -> Result<Patch<'a>>;
}

pub struct Request<'a> {
    /// The blocks end to end, each by its place in an image that the supply has.
    pub wanted: Runs,
    pub mode: Mode,
    /// It is one of many short requests, for up to so many blocks in all. Their references are the same.
    pub in_all: Option<u64>,
    /// For such a request, bytes count for more than time.
    pub is_thrifty: bool,
    /// None leaves it to the supply.
    pub compression: Option<Level>,
    /// This supply's share of the transfer's limit, which grows as others finish.
    pub pace: watch::Receiver<Option<Rate>>,
    /// The supply's deadline, which it puts off when it has work to do or shows life.
    pub silence: &'a Silence,
}

pub enum Mode {
    /// As few bytes as may be.
    Patched(Bases),
    /// Lean on nothing that this site has.
    Plain,
    /// The same, after the supply has held the blocks against its own seals.
    Checked,
}

/// What this site has that the missing blocks may resemble.
#[derive(Clone, Default)]
pub struct Bases {
    /// Blocks that the supply has too: where it finds them, and their bytes here.
    pub references: Option<(Runs, Sequence)>,
    /// Blocks that it lacks, of which it can be offered pieces.
    pub dropped: Option<Sequence>,
    /// With these, it may answer in parcels.
    pub whole: Option<WholeImages>,
}

#[derive(Clone)]
pub struct WholeImages {
    /// The one that is being made, as far as it is here, and then the others of the references by their uuids.
    pub images: Vec<Sequence>,
    pub effort: Effort,
}

/// The answer to a request.
pub struct Patch<'a> {
    /// What it leans on. It has images if, and only if, the answer is in parcels.
    pub context: Context,
    /// Frames have the wanted blocks in order, and it is not read past the last of them. Parcels have them in any
    /// order, each after those that it needs, and are followed by the end. So are plain blocks.
    pub arrivals: BoxStream<'a, Result<Arrival>>,
}

pub enum Arrival {
    /// The next frame or parcel has come this far, in bytes.
    Part(usize),
    Frame(Frame),
    /// None if it cannot be read.
    Parcel(Option<Box<Parcel>>),
    /// Blocks as they are, end to end, and where in the image they belong.
    Blocks(Vec<Extent>, Vec<u8>),
    /// The supply is at work, and has encoded so many more blocks.
    Patched(u64),
    End,
}

/// Blocks of a library as the codec reads them.
pub fn sequence(gathered: Gathered) -> Sequence {
    let length = gathered.extent().blocks;
    Sequence::new(Arc::new(gathered), length)
}

/// A library's scratch file as the codec uses it.
pub fn scratch(file: ScratchFile) -> Arc<dyn Scratch> {
    Arc::new(Spill(file))
}

struct Spill(ScratchFile);

impl Blocks for Spill {
    fn read(&self, extent: Extent, buffer: &mut [u8]) -> Result<()> {
        self.0.read(extent, buffer)
    }
}

impl Scratch for Spill {
    fn write(&self, at: Position, blocks: &[u8]) -> Result<()> {
        self.0.write(at, blocks)
    }
}
