//! Turns blocks into a frame and back.

use blockferry_common::{
    block::{BLOCK, Extent, Position},
    delivery::Level,
    failure::{Kind, Malformed, Result, ensure},
};
use blockferry_proto::Frame;
use zstd::zstd_safe::{CCtx, CParameter, DCtx, compress_bound, get_error_name};

use super::{Gathered, Offer, Offered, Sketches};
use crate::buffer::Buffer;

/// The most blocks in a frame, and so what a damaged one costs.
pub(crate) const FRAME_BLOCKS: u64 = 2048;
/// The most bytes that an encoded frame can need.
pub(crate) const MAX_FRAME_BYTES: usize = 9 << 20;
const MAX_REFERENCE_BLOCKS: u64 = 2 * FRAME_BLOCKS;
/// The references, and then the pieces that were left out.
const MAX_PREFIX_BYTES: usize = (MAX_REFERENCE_BLOCKS + FRAME_BLOCKS) as usize * BLOCK;
const DIGEST_BYTES: usize = 16;
/// A block with less than this left to send is not worth finding references for.
const WORTH_SKETCHING: usize = 256;

/// All that the source can lean on. The default leans on nothing.
#[derive(Default)]
pub(crate) struct Encoder {
    pub(crate) references: Gathered,
    pub(crate) sketches: Sketches,
    pub(crate) offered: Offered,
}

/// The same, at the destination.
#[derive(Default)]
pub(crate) struct Context {
    pub(crate) references: Gathered,
    pub(crate) offer: Offer,
}

impl Encoder {
    pub(crate) fn encode(&self, blocks: &[u8], level: Level) -> Result<Frame> {
        let mut frame =
            Frame { blocks: (blocks.len() / BLOCK) as u32, digest: digest(blocks), ..Frame::default() };
        let matches = self.offered.matches(blocks);
        let mut unmatched = vec![BLOCK; blocks.len() / BLOCK];
        for matched in &matches {
            let touched = matched.bytes.start / BLOCK..matched.bytes.end.div_ceil(BLOCK);
            for (index, left) in touched.clone().zip(&mut unmatched[touched]) {
                *left -= matched.bytes.end.min((index + 1) * BLOCK) - matched.bytes.start.max(index * BLOCK);
            }
        }

        let mut prefix = Buffer::with_room(MAX_PREFIX_BYTES);
        let worth =
            blocks.chunks(BLOCK).zip(unmatched).filter(|&(_, left)| level.0 > 0 && left >= WORTH_SKETCHING);
        let mut end = Position(0);
        for similar in self.sketches.similar(worth.map(|(block, _)| block), MAX_REFERENCE_BLOCKS) {
            self.references.append(similar, &mut prefix)?;
            frame.references.extend([similar.start - end, similar.blocks]);
            end = similar.end();
        }

        let (mut literals, mut taken, mut next_piece) = (Vec::new(), 0, 0);
        for matched in matches {
            let before = &blocks[taken..matched.bytes.start];
            frame.pieces.extend([
                before.len() as i64,
                matched.pieces.start as i64 - next_piece,
                matched.pieces.len() as i64,
            ]);
            literals.extend_from_slice(before);
            (taken, next_piece) = (matched.bytes.end, matched.pieces.end as i64);
            prefix.extend_from_slice(&blocks[matched.bytes]);
        }
        let literals = if taken == 0 {
            blocks
        } else {
            literals.extend_from_slice(&blocks[taken..]);
            &literals
        };

        let compressed = if level.0 > 0 { compress(literals, &prefix, level)? } else { None };
        frame.compressed = compressed.is_some();
        frame.literals = compressed.unwrap_or_else(|| literals.into());
        Ok(frame)
    }
}

/// Returns None unless it makes `bytes` smaller.
fn compress(bytes: &[u8], prefix: &[u8], level: Level) -> Result<Option<Vec<u8>>> {
    let level = if is_noise(bytes) { 1 } else { level.0 };
    // Below level 3, zstd forgets most of a prefix.
    let level = if prefix.is_empty() { level } else { level.max(3) };
    let window_log = (prefix.len() + bytes.len()).next_power_of_two().ilog2().max(10);
    let mut parameters = vec![CParameter::CompressionLevel(level), CParameter::WindowLog(window_log)];
    parameters.extend(tables(level, !prefix.is_empty()));
    let (mut context, mut output) = (CCtx::create(), Vec::with_capacity(compress_bound(bytes.len())));
    parameters
        .into_iter()
        .try_for_each(|parameter| context.set_parameter(parameter).map(drop))
        .and_then(|()| context.ref_prefix(prefix))
        .and_then(|_| context.compress2(&mut output, bytes))
        .map_err(|code| Kind::Other.because(format!("zstd failed: {}", get_error_name(code))))?;
    output.shrink_to_fit();
    Ok((output.len() < bytes.len()).then_some(output))
}

/// What makes a level remember a whole frame and its prefix. Of a prefix, zstd indexes only as many bytes as
/// 8 times its hash table has entries, and its long-distance matcher finds no match under 64 bytes.
fn tables(level: i32, has_prefix: bool) -> Vec<CParameter> {
    use CParameter::{ChainLog, EnableLongDistanceMatching, HashLog};
    let far = EnableLongDistanceMatching(true);
    match level {
        ..=1 => vec![],
        2..=4 if has_prefix => vec![far, HashLog(20)],
        5..=8 => vec![HashLog(21)],
        9..=12 => vec![HashLog(22)],
        // Their own tables would take most of the memory that a process may use.
        16.. => vec![far, ChainLog(22), HashLog(22)],
        _ => vec![far],
    }
}

/// Whether samples from all over `bytes` fail to compress. Strong levels are slow to find that out.
fn is_noise(bytes: &[u8]) -> bool {
    let sample: Vec<u8> =
        bytes.chunks(32 * BLOCK).flat_map(|part| &part[..part.len().min(BLOCK / 2)]).copied().collect();
    zstd::bulk::compress(&sample, 1).is_ok_and(|compressed| compressed.len() * 100 >= sample.len() * 99)
}

fn digest(blocks: &[u8]) -> Vec<u8> {
    blake3::hash(blocks).as_bytes()[..DIGEST_BYTES].into()
}

/// Gives the frame's blocks exactly, or an error: the frame is damaged, or a reference differs here.
pub(crate) fn decode(frame: Frame, context: &Context) -> Result<Vec<u8>> {
    ensure((1..=FRAME_BLOCKS).contains(&frame.blocks.into()), "a frame is empty or too long")?;
    let length = frame.blocks as usize * BLOCK;
    let (references, odd) = frame.references.as_chunks();
    let (pieces, more_odd) = frame.pieces.as_chunks();
    ensure(odd.is_empty() && more_odd.is_empty(), "a frame's lists are cut short")?;

    let (mut prefix, mut end, mut total) = (Buffer::with_room(MAX_PREFIX_BYTES), 0_u64, 0);
    for &[gap, blocks] in references {
        let extent = Extent::checked(end.saturating_add(gap), blocks)?;
        (end, total) = (extent.end().0, total + blocks);
        ensure(
            total <= MAX_REFERENCE_BLOCKS && end <= context.references.extent().blocks,
            "a frame's references are out of range",
        )?;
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
