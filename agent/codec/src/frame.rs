//! A frame, its limits, and how it turns back into blocks.

use blockferry_model::{
    block::{BLOCK, Buffer, Extent},
    failure::{Malformed, Result, ensure},
};
use zstd::zstd_safe::DCtx;

use super::{MAX_PARCEL_BYTES, Offer, Sequence};

/// The most blocks in a frame, and so what a damaged one costs.
pub const FRAME_BLOCKS: u64 = 2048;
/// The most bytes that an encoded frame can need.
pub const MAX_FRAME_BYTES: usize = 9 << 20;
pub(super) const MAX_REFERENCE_BLOCKS: u64 = 2 * FRAME_BLOCKS;
const DIGEST_BYTES: usize = 16;

/// Some of the wanted blocks, encoded so that they need no other frame.
#[derive(Clone, Debug, Default)]
pub struct Frame {
    pub blocks: u32,
    /// The start of the blocks' BLAKE3.
    pub digest: Vec<u8>,
    /// Pairs of gap and length within the references. These blocks begin zstd's prefix.
    pub references: Vec<u64>,
    /// Offered pieces that were left out, which end the prefix. Each three numbers are the literal bytes before some
    /// pieces, their first index less the end of the pieces before, and their count.
    pub pieces: Vec<i64>,
    pub compressed: bool,
    /// The blocks, less the pieces.
    pub literals: Vec<u8>,
}

impl Frame {
    /// The bytes of memory that it takes.
    pub fn weight(&self) -> usize {
        self.literals.len() + size_of_val(&self.references[..]) + size_of_val(&self.pieces[..])
    }
}

/// All that the destination's end of a frame can lean on.
#[derive(Default)]
pub struct Context {
    pub references: Sequence,
    pub offer: Offer,
    /// For parcels: whole images, by their indexes.
    pub images: Vec<Sequence>,
}

impl Context {
    pub fn is_of_parcels(&self) -> bool {
        !self.images.is_empty()
    }

    /// The most bytes that one of its frames or parcels may have.
    pub fn longest_load(&self) -> usize {
        if self.is_of_parcels() { MAX_PARCEL_BYTES } else { MAX_FRAME_BYTES }
    }
}

pub(super) fn digest(blocks: &[u8]) -> Vec<u8> {
    blake3::hash(blocks).as_bytes()[..DIGEST_BYTES].into()
}

/// Gives the frame's blocks exactly, or an error: the frame is damaged, or a reference differs here.
pub fn decode(frame: Frame, context: &Context) -> Result<Vec<u8>> {
    ensure((1..=FRAME_BLOCKS).contains(&frame.blocks.into()), "a frame is empty or too long")?;
    let length = frame.blocks as usize * BLOCK;
    let (references, odd) = frame.references.as_chunks();
    let (pieces, more_odd) = frame.pieces.as_chunks();
    ensure(odd.is_empty() && more_odd.is_empty(), "a frame's lists are cut short")?;

    let referenced = references.iter().fold(0_u64, |sum, [_, blocks]| sum.saturating_add(*blocks));
    ensure(referenced <= MAX_REFERENCE_BLOCKS, "a frame has too many references")?;
    let room = referenced as usize * BLOCK + if pieces.is_empty() { 0 } else { length };
    let (mut prefix, mut end) = (Buffer::with_room(room), 0_u64);
    for &[gap, blocks] in references {
        let extent = Extent::checked(end.saturating_add(gap), blocks)?;
        end = extent.end().0;
        ensure(end <= context.references.extent().blocks, "a frame's references are out of range")?;
        context.references.append(extent, &mut prefix)?;
    }
    let (first_piece, mut next_piece, mut parts) = (prefix.len(), 0_usize, Vec::new());
    for &[before, shift, count] in pieces {
        let range = || {
            let first = next_piece.checked_add_signed(shift.try_into().ok()?)?;
            Some((usize::try_from(before).ok()?, first..first.checked_add(count.try_into().ok()?)?))
        };
        let (before, pieces) = range().ok_or(Malformed("a frame's pieces are out of range"))?;
        let start = prefix.len();
        next_piece = pieces.end;
        context.offer.append(pieces, &mut prefix, first_piece + length)?;
        parts.push((before, start..prefix.len()));
    }

    let literal_bytes = length - (prefix.len() - first_piece);
    let mut literals = frame.literals;
    if frame.compressed {
        let (mut zstd, mut output) = (DCtx::create(), Vec::with_capacity(literal_bytes));
        let expanded = zstd.ref_prefix(&prefix).and_then(|_| zstd.decompress(&mut output, &literals));
        ensure(expanded.is_ok(), "a frame does not expand")?;
        literals = output;
    }
    ensure(literals.len() == literal_bytes, "a frame expands to the wrong length")?;

    let mut blocks = literals;
    if !parts.is_empty() {
        let literals = std::mem::replace(&mut blocks, Vec::with_capacity(length));
        let mut rest = &literals[..];
        for (before, piece) in parts {
            blocks.extend_from_slice(
                rest.split_off(..before).ok_or(Malformed("a frame's pieces lie past its end"))?,
            );
            blocks.extend_from_slice(&prefix[piece]);
        }
        blocks.extend_from_slice(rest);
    }
    ensure(digest(&blocks) == frame.digest, "a frame does not match its digest")?;
    Ok(blocks)
}
