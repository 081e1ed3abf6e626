//! The blocks that frames are made from or lean on.

use std::{ops::Range, sync::Arc};

use blockferry_model::{
    block::{BLOCK, Blocks, Buffer, Extent, Position},
    failure::Result,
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

    pub fn extent(&self) -> Extent {
        Position(0).extent(self.length)
    }

    pub(crate) fn read(&self, extent: Extent) -> Result<Buffer> {
        self.blocks.read_new(extent)
    }

    pub(crate) fn prefetch(&self, extent: Extent) {
        self.blocks.prefetch(extent);
    }

    /// Appends an extent's blocks to `buffer`.
    pub(crate) fn append(&self, extent: Extent, buffer: &mut Buffer) -> Result<()> {
        self.blocks.read(extent, buffer.grow(extent.buffer_len()))
    }

    /// Appends bytes that need not be whole blocks to `buffer`.
    pub(crate) fn append_bytes(&self, bytes: Range<u64>, buffer: &mut Buffer) -> Result<()> {
        let extent = Extent::touching(bytes.clone());
        let skipped = (bytes.start - extent.start.offset()) as usize;
        buffer.extend_from_slice(&self.read(extent)?[skipped..][..(bytes.end - bytes.start) as usize]);
        Ok(())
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
