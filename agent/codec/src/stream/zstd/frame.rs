//! Takes a zstd frame apart into its sequences and its skeleton, and puts it together again.
//!
//! The skeleton is the frame's headers and tables as they are, without the payloads. It is under 1% of a frame.

use super::{
    literals::Code,
    sequences::{Sequence, Tables},
};
use crate::stream::bits::bits_at;

/// What a frame says before its blocks (RFC 8878, section 3.1.1.1).
#[derive(Clone, Copy)]
pub(super) struct Header {
    /// None if the window is the whole content.
    pub(super) window_log: Option<u32>,
    pub(super) has_size: bool,
}

const STORED: u64 = 0;
const REPEATED: u64 = 1;
const COMPRESSED: u64 = 2;
const MAX_BLOCK: usize = 128 << 10;

impl Header {
    pub(super) fn read(bytes: &mut &[u8]) -> Option<Self> {
        let flags = *bytes.split_off(..5)?.last()?;
        let is_whole = flags & 32 != 0;
        let window_log = if is_whole { None } else { Some(10 + u32::from(bytes.split_off_first()? >> 3)) };
        let size_bytes = [usize::from(is_whole), 2, 4, 8][usize::from(flags >> 6)];
        bytes.split_off(..[0, 1, 2, 4][usize::from(flags & 3)] + size_bytes)?;
        Some(Self { window_log, has_size: size_bytes > 0 })
    }
}

/// A block's kind and size, and whether it is the last.
fn block_header(bytes: &mut &[u8]) -> Option<(u64, usize, bool)> {
    let header = bits_at(bytes.split_off(..3)?, 0, 24);
    Some((header >> 1 & 3, header as usize >> 3, header & 1 == 1)).filter(|header| header.1 <= MAX_BLOCK)
}

/// Runs `read`, and also appends what it took to `output`.
fn copying<T>(
    bytes: &mut &[u8],
    output: &mut Vec<u8>,
    read: impl FnOnce(&mut &[u8]) -> Option<T>,
) -> Option<T> {
    let before = *bytes;
    read(bytes).inspect(|_| output.extend_from_slice(&before[..before.len() - bytes.len()]))
}

pub(super) struct Block {
    /// Where in the content it begins.
    pub(super) start: usize,
    pub(super) sequences: Vec<Sequence>,
}

/// Gives a frame's blocks, as far as they make sense.
pub(super) struct Reader<'a> {
    rest: &'a [u8],
    skeleton: Vec<u8>,
    position: usize,
    has_ended: bool,
    code: Code,
    tables: Tables,
}

impl<'a> Reader<'a> {
    pub(super) fn new(mut frame: &'a [u8]) -> Option<Self> {
        let (mut skeleton, code, tables) = Default::default();
        copying(&mut frame, &mut skeleton, Header::read)?;
        Some(Self { rest: frame, skeleton, position: 0, has_ended: false, code, tables })
    }

    /// None unless the last block has been read.
    pub(super) fn skeleton(self) -> Option<Vec<u8>> {
        self.has_ended.then(|| [&self.skeleton, self.rest].concat())
    }

    /// Gives the sequences, and the length of the content.
    fn compressed(&mut self, mut block: &[u8]) -> Option<(Vec<Sequence>, usize)> {
        let heading = copying(&mut block, &mut self.skeleton, |bytes| self.code.read_heading(bytes))?;
        block.split_off(..heading.payload)?;
        let count = copying(&mut block, &mut self.skeleton, |bytes| self.tables.read_heading(bytes))?;
        if count == 0 {
            return Some((Vec::new(), heading.literals));
        }
        let (sequences, states) = self.tables.read(block, count)?;
        self.skeleton.extend(states.into_iter().flat_map(|state| (state as u16).to_le_bytes()));
        let matched: usize = sequences.iter().map(|sequence| sequence.length as usize).sum();
        Some((sequences, heading.literals + matched))
    }
}

impl Iterator for Reader<'_> {
    type Item = Block;

    fn next(&mut self) -> Option<Block> {
        (!self.has_ended).then_some(())?;
        let (kind, size, is_last) = copying(&mut self.rest, &mut self.skeleton, block_header)?;
        let block = self.rest.split_off(..if kind == REPEATED { 1 } else { size })?;
        let (sequences, length) =
            if kind == COMPRESSED { self.compressed(block)? } else { (Vec::new(), size) };
        let start = self.position;
        (self.position, self.has_ended) = (start + length, is_last);
        Some(Block { start, sequences })
    }
}

/// Makes the frame of `content`. `sequences` gives so many for the block that begins at a place.
pub(super) fn write(
    mut skeleton: &[u8],
    content: &[u8],
    mut sequences: impl FnMut(usize, usize) -> Option<Vec<Sequence>>,
) -> Option<Vec<u8>> {
    let (mut frame, mut code, mut tables, mut rest) =
        (Vec::new(), Code::default(), Tables::default(), content);
    copying(&mut skeleton, &mut frame, Header::read)?;
    loop {
        let (kind, size, is_last) = copying(&mut skeleton, &mut frame, block_header)?;
        match kind {
            STORED => frame.extend_from_slice(rest.split_off(..size)?),
            REPEATED => frame.push(*rest.split_off(..size)?.first()?),
            _ => {
                let heading = copying(&mut skeleton, &mut frame, |bytes| code.read_heading(bytes))?;
                let (mut second_heading, mut literals) = (Vec::new(), Vec::new());
                let count = copying(&mut skeleton, &mut second_heading, |bytes| tables.read_heading(bytes))?;
                let sequences = sequences(content.len() - rest.len(), count)?;
                for sequence in &sequences {
                    literals.extend_from_slice(rest.split_off(..sequence.literals as usize)?);
                    rest.split_off(..sequence.length as usize)?;
                }
                literals.extend_from_slice(rest.split_off(..heading.literals.checked_sub(literals.len())?)?);
                code.write(heading, &literals, &mut frame)?;
                frame.extend(second_heading);
                if count > 0 {
                    let states = skeleton.split_off(..6)?;
                    tables.write(
                        &sequences,
                        [0, 16, 32].map(|at| bits_at(states, at, 16) as u32),
                        &mut frame,
                    )?;
                }
            }
        }
        if is_last {
            frame.extend_from_slice(skeleton);
            return Some(frame);
        }
    }
}
