//! Compresses blocks as qcow2 stores them: each on its own, as a bare deflate stream, which every qemu reads.

use blockferry_model::block::BLOCK;
use flate2::{Compress, Compression, FlushCompress, Status};
use rayon::prelude::*;

/// A block that saves less is not worth a slower read.
const LONGEST: usize = BLOCK * 7 / 8;

/// On all cores. A block that is to be stored as it is gives none.
pub(super) fn each_block(bytes: &[u8]) -> Vec<Option<Vec<u8>>> {
    let pack = |compressor: &mut Compress, block: &[u8]| {
        compressor.reset();
        let mut packed = Vec::with_capacity(2 * BLOCK);
        let status = compressor.compress_vec(block, &mut packed, FlushCompress::Finish).ok()?;
        (status == Status::StreamEnd && block.len() == BLOCK && packed.len() <= LONGEST).then_some(packed)
    };
    bytes
        .par_chunks(BLOCK)
        .with_min_len(32)
        .map_init(|| Compress::new(Compression::new(3), false), pack)
        .collect()
}
