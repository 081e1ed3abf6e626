//! The blocks that frames are made from or lean on.

use std::{ops::Range, sync::Arc};

use blockferry_model::{
    block::{BLOCK, Blocks, Buffer, Extent, Position},
    failure::Result,
    runs::{Place, Runs},
};

/// Blocks that are read as if they lay end to end, wherever each really is.
#[derive(Clone)]
pub struct Sequence {
    blocks: Arc<dyn Blocks>,
    length: u64,
}

impl Sequence {
    pub fn new(blocks: Arc<dyn Blocks>, length: u64) -> Self {
        Self { blocks, length }
    }

    /// Runs of some `parts`, each named by its index.
    pub(crate) fn gathered(parts: Vec<Self>, runs: Runs<Place<u32>>) -> Self {
        let length = runs.end().0;
        Self::new(Arc::new(Gathered { parts, runs }), length)
    }

    pub fn extent(&self) -> Extent {
        Position(0).extent(self.length)
    }

    /// Appends an extent's blocks to `buffer`.
    pub(crate) fn append(&self, extent: Extent, buffer: &mut Buffer) -> Result<()> {
        self.blocks.read(extent, buffer.grow(extent.buffer_len()))
    }

    /// Appends bytes that need not be whole blocks to `buffer`.
    pub(crate) fn append_bytes(&self, bytes: Range<u64>, buffer: &mut Buffer) -> Result<()> {
        let extent = Extent::touching(bytes.clone());
        let skipped = (bytes.start - extent.start.offset()) as usize;
        buffer.extend_from_slice(&self.read_new(extent)?[skipped..][..(bytes.end - bytes.start) as usize]);
        Ok(())
    }
}

impl Blocks for Sequence {
    fn read(&self, extent: Extent, buffer: &mut [u8]) -> Result<()> {
        self.blocks.read(extent, buffer)
    }

    fn prefetch(&self, extent: Extent) {
        self.blocks.prefetch(extent);
    }
}

struct Gathered {
    parts: Vec<Sequence>,
    runs: Runs<Place<u32>>,
}

impl Blocks for Gathered {
    fn read(&self, extent: Extent, buffer: &mut [u8]) -> Result<()> {
        self.runs.within(extent).try_for_each(|run| {
            let (part, from) =
                (&self.parts[run.from.file as usize], run.from.position.extent(run.distinct()));
            let mut buffers = buffer[run.extent().in_buffer(extent.start)].chunks_mut(from.buffer_len());
            buffers.try_for_each(|buffer| part.read(from, buffer))
        })
    }

    fn prefetch(&self, extent: Extent) {
        for run in self.runs.within(extent) {
            self.parts[run.from.file as usize].prefetch(run.from.position.extent(run.distinct()));
        }
    }
}

impl Default for Sequence {
    fn default() -> Self {
        Vec::new().into()
    }
}

impl From<Vec<u8>> for Sequence {
    fn from(blocks: Vec<u8>) -> Self {
        let length = (blocks.len() / BLOCK) as u64;
        Self::new(Arc::new(blocks), length)
    }
}
