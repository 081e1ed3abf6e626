//! Lets a reader that comes back to a span check only the blocks that it reads.
//!
//! A file can change at any time, so having passed once is not enough. Each block of a span that passes gets a quick
//! checksum, under a key that only this process knows, and is held against that from then on.

use std::{
    hash::{BuildHasher, RandomState},
    sync::{
        OnceLock,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{Miss, Reader};
use crate::{
    block::{BLOCK, Buffer, Extent},
    manifest::{MAX_SPAN_BLOCKS, Mark, Outline},
};

/// 256 MiB of checksums, for 128 GiB of data. Further spans are held against their seals each time.
const MOST_BLOCKS: u64 = 32 << 20;

/// What has passed of one outline.
pub struct Recall {
    key: u64,
    spans: Vec<OnceLock<Box<[u64]>>>,
    blocks: AtomicU64,
}

impl Recall {
    pub fn of(outline: &Outline) -> Self {
        let spans = outline.spans().iter().map(|_| OnceLock::new()).collect();
        Self { key: RandomState::new().hash_one(()), spans, blocks: AtomicU64::new(0) }
    }

    /// The parts of `extent` that are not known to be zeros, in order. [`Outline::vouching_for`] says what a name leaves open.
    pub fn possible_data<'a>(
        &'a self,
        outline: &'a Outline,
        extent: Extent,
    ) -> impl Iterator<Item = Extent> + 'a {
        let spans = outline.spans();
        let is_doubted = self.blocks.load(Relaxed) == 0
            && spans.first().is_some_and(|span| matches!(span.mark, Mark::Name(_)));
        let reach = move |index: usize| {
            let own = spans[index].extent;
            if matches!(spans[index].mark, Mark::Seal(_)) || self.spans[index].get().is_some() {
                return own;
            }
            let room = spans.get(index + 1).map_or(u64::MAX, |next| next.extent.start - own.start);
            own.start.extent(room.min(MAX_SPAN_BLOCKS as u64))
        };
        let known = outline
            .vouching_for(extent)
            .filter(move |_| !is_doubted)
            .filter_map(move |index| reach(index).overlap(extent));
        known.chain(is_doubted.then_some(extent))
    }

    fn sums<'a>(&self, blocks: &'a [u8]) -> impl Iterator<Item = u64> + use<'a> {
        let key = self.key;
        blocks.chunks(BLOCK).map(move |block| xxh3_64_with_seed(block, key))
    }

    fn note(&self, index: usize, blocks: &[u8]) {
        if self.blocks.load(Relaxed) < MOST_BLOCKS
            && self.spans[index].set(self.sums(blocks).collect()).is_ok()
        {
            self.blocks.fetch_add((blocks.len() / BLOCK) as u64, Relaxed);
        }
    }
}

impl Reader<'_> {
    /// As [`Self::extent`]. The `recall` must be of this reader's outline.
    pub fn recalling(&self, recall: &Recall, extent: Extent) -> Result<Buffer, Miss> {
        self.outline.seal().map_err(Miss::Unchecked)?;
        let mut buffer = Buffer::zeroed(extent.buffer_len());
        for index in self.outline.vouching_for(extent) {
            let span = &self.outline.spans()[index];
            match (recall.spans[index].get(), span.extent.overlap(extent)) {
                (Some(_), None) => {}
                (Some(sums), Some(part)) => {
                    let blocks = &mut buffer[part.in_buffer(extent.start)];
                    self.blocks.read(part, blocks).map_err(Miss::Unchecked)?;
                    blocks[part.bytes_within(self.outline.size()) as usize..].fill(0);
                    let expected = &sums[(part.start - span.extent.start) as usize..][..part.blocks as usize];
                    if !recall.sums(blocks).eq(expected.iter().copied()) {
                        return Err(Miss::Differs(span.extent));
                    }
                }
                (None, part) => {
                    let blocks = self.span(span)?;
                    recall.note(index, &blocks);
                    if let Some(part) = part {
                        buffer[part.in_buffer(extent.start)]
                            .copy_from_slice(&blocks[part.in_buffer(span.extent.start)]);
                    }
                }
            }
        }
        Ok(buffer)
    }
}
