//! Keeps unpacked streams out of memory.

use std::{
    io::{self, Read},
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use blockferry_model::{
    block::{BLOCK, Blocks, Extent, Position, blocks_in},
    failure::Result,
    runs::{Place, Runs},
};
use parking_lot::RwLock;
use xxhash_rust::xxh3::Xxh3;

use crate::Sequence;

const CHUNK_BYTES: usize = 256 * BLOCK;

/// Storage for as long as a patch is being made.
pub trait Scratch: Blocks {
    fn write(&self, at: Position, blocks: &[u8]) -> Result<()>;
}

/// Scratch for small disks.
#[derive(Default)]
pub struct InMemory(RwLock<Vec<u8>>);

impl Blocks for InMemory {
    fn read(&self, extent: Extent, buffer: &mut [u8]) -> Result<()> {
        self.0.read().read(extent, buffer)
    }
}

impl Scratch for InMemory {
    fn write(&self, at: Position, blocks: &[u8]) -> Result<()> {
        let (mut bytes, start) = (self.0.write(), at.offset() as usize);
        let length = bytes.len().max(start + blocks.len());
        bytes.resize(length, 0);
        bytes[start..][..blocks.len()].copy_from_slice(blocks);
        Ok(())
    }
}

pub(super) struct Spool {
    scratch: Arc<dyn Scratch>,
    end: AtomicU64,
}

pub(super) struct Spooled {
    pub(super) blocks: Sequence,
    pub(super) bytes: usize,
    pub(super) hash: u64,
}

impl Spool {
    pub(super) fn new(scratch: Arc<dyn Scratch>) -> Self {
        Self { scratch, end: AtomicU64::new(0) }
    }

    /// Keeps all that `reader` gives, unless `go_on` objects. That is told how much there has been.
    pub(super) fn keep(&self, mut reader: impl Read, go_on: impl Fn(usize) -> bool) -> io::Result<Spooled> {
        let (mut runs, mut bytes, mut hash, mut chunk) = (Runs::default(), 0, Xxh3::new(), Vec::new());
        while bytes % CHUNK_BYTES == 0
            && reader.by_ref().take(CHUNK_BYTES as u64).read_to_end(&mut chunk)? > 0
        {
            bytes += chunk.len();
            if !go_on(bytes) {
                return Err(io::ErrorKind::FileTooLarge.into());
            }
            hash.update(&chunk);
            let blocks = blocks_in(chunk.len() as u64);
            let position = Position(self.end.fetch_add(blocks, Relaxed));
            chunk.resize(blocks as usize * BLOCK, 0);
            self.scratch.write(position, &chunk).map_err(io::Error::other)?;
            runs.append(Place { file: 0, position }, blocks);
            chunk.clear();
        }
        let all = Sequence::new(self.scratch.clone(), Extent::ALL.blocks);
        Ok(Spooled { blocks: Sequence::gathered(vec![all], runs), bytes, hash: hash.digest() })
    }
}
