//! Cuts blocks into frames, and chooses what each leans on.

use blockferry_model::{
    block::{BLOCK, Buffer, Extent, Position},
    delivery::Level,
    failure::Result,
};

use super::{
    Offered, Sequence, Sketches,
    compress::compress,
    frame::{Frame, MAX_REFERENCE_BLOCKS, digest},
    offer::Match,
    sketch::Votes,
};

/// A frame grows by this many blocks at a time.
const STRETCH_BLOCKS: usize = 256;
/// The most references for each block of a frame. It bounds the work where matches lie all over.
const REFERENCES_PER_BLOCK: usize = 8;
/// A block with less than this left to send is not worth finding references for.
const WORTH_SKETCHING: usize = 256;

/// How hard to compress. A strong level gains less on edited blocks than on new ones, and costs more.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Levels {
    pub new: Level,
    pub edited: Level,
}

impl From<Level> for Levels {
    fn from(level: Level) -> Self {
        Self { new: level, edited: level }
    }
}

/// All that the source can lean on. The default leans on nothing.
#[derive(Default)]
pub struct Encoder {
    pub references: Sequence,
    pub sketches: Sketches,
    pub offered: Offered,
}

impl Encoder {
    /// Makes one or more frames of at most a frame's worth of blocks.
    ///
    /// A frame ends once it has as many references as blocks. So edited blocks go in short frames, which are fast
    /// to compress, and new ones in long frames, where they find each other. So does what pieces leave over.
    pub fn encode(&self, blocks: &[u8], levels: Levels) -> Result<Vec<Frame>> {
        let matches = self.offered.matches(blocks);
        let (unmatched, mut frames) = (unmatched(blocks, &matches), Vec::new());
        let (mut start, mut end, mut votes) = (0, 0, Votes::default());
        let stretch_blocks = if matches.is_empty() { STRETCH_BLOCKS } else { unmatched.len() };
        while end < unmatched.len() {
            let stretch = end..unmatched.len().min(end + stretch_blocks);
            end = stretch.end;
            for block in stretch.filter(|&block| levels.new.0 > 0 && unmatched[block] >= WORTH_SKETCHING) {
                self.sketches.vote(&blocks[block * BLOCK..][..BLOCK], &mut votes);
            }
            let most = (REFERENCES_PER_BLOCK * STRETCH_BLOCKS.max(end - start)) as u64;
            let references = self.sketches.elect(&votes, most.min(MAX_REFERENCE_BLOCKS));
            let edited = blocks_of(&references) >= end - start;
            if edited || end == unmatched.len() {
                let level = if edited && matches.is_empty() { levels.edited } else { levels.new };
                frames.push(self.frame(&blocks[start * BLOCK..end * BLOCK], &references, &matches, level)?);
                (start, votes) = (end, Votes::default());
            }
        }
        Ok(frames)
    }

    fn frame(&self, blocks: &[u8], references: &[Extent], matches: &[Match], level: Level) -> Result<Frame> {
        let mut frame =
            Frame { blocks: (blocks.len() / BLOCK) as u32, digest: digest(blocks), ..Frame::default() };
        // The literals follow the prefix in memory, since zstd is faster over one stretch than over two.
        let (mut window, mut end) =
            (Buffer::with_room(blocks_of(references) * BLOCK + blocks.len()), Position(0));
        for &extent in references {
            self.references.append(extent, &mut window)?;
            frame.references.extend([extent.start - end, extent.blocks]);
            end = extent.end();
        }
        let (mut between, mut taken, mut next_piece) = (Vec::new(), 0, 0);
        for matched in matches {
            frame.pieces.extend([
                (matched.bytes.start - taken) as i64,
                matched.pieces.start as i64 - next_piece,
                matched.pieces.len() as i64,
            ]);
            between.push(taken..matched.bytes.start);
            (taken, next_piece) = (matched.bytes.end, matched.pieces.end as i64);
            window.extend_from_slice(&blocks[matched.bytes.clone()]);
        }
        between.push(taken..blocks.len());
        let prefix_bytes = window.len();
        between.into_iter().for_each(|literals| window.extend_from_slice(&blocks[literals]));

        let (prefix, literals) = window.split_at(prefix_bytes);
        let compressed = if level.0 > 0 { compress(literals, prefix, level)? } else { None };
        frame.compressed = compressed.is_some();
        frame.literals = compressed.unwrap_or_else(|| literals.into());
        Ok(frame)
    }
}

fn blocks_of(extents: &[Extent]) -> usize {
    extents.iter().map(|extent| extent.blocks as usize).sum()
}

/// For each block, how many of its bytes are in no match.
fn unmatched(blocks: &[u8], matches: &[Match]) -> Vec<usize> {
    let mut unmatched = vec![BLOCK; blocks.len() / BLOCK];
    for matched in matches {
        let touched = matched.bytes.start / BLOCK..matched.bytes.end.div_ceil(BLOCK);
        for (index, left) in touched.clone().zip(&mut unmatched[touched]) {
            *left -= matched.bytes.end.min((index + 1) * BLOCK) - matched.bytes.start.max(index * BLOCK);
        }
    }
    unmatched
}
