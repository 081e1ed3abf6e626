//! Copies excerpts out of their bases. Each base is read once, in order, and is never held whole.

use std::io::Read;

use blockferry_model::{
    block::{BLOCK, Blocks, Buffer, Extent, Position, bytes_in},
    failure::{Malformed, Result, ensure},
};
use rangemap::RangeSet;

use super::{Base, ImageIndex};
use crate::{
    Context, Sequence,
    delta::Excerpt,
    stream::{HEADER_COST, Input, MAX_UNPACKED, Stream},
};

const READ_BLOCKS: u64 = 128;
/// The most that the streams which one parcel leans on may have, packed and unpacked. A source unpacks no more than this in all.
pub(crate) const MAX_BASES_BYTES: u64 = 4 << 30;

pub(super) fn copy(
    mut excerpts: Vec<Excerpt>,
    bases: &[Base],
    context: &Context,
    body: &mut [u8],
) -> Result<()> {
    excerpts.sort_unstable_by_key(|excerpt| (excerpt.base, excerpt.from));
    let image = |index: ImageIndex| context.images.get(index as usize).ok_or(Malformed("a base is not here"));
    let (mut buffer, mut unpacked) = (Buffer::zeroed(READ_BLOCKS as usize * BLOCK), 0);
    for excerpts in excerpts.chunk_by(|one, other| one.base == other.base) {
        let mut sweep = Sweep { waiting: excerpts, begun: Vec::new(), body };
        match &bases[excerpts[0].base as usize] {
            Base::Image(index) => sweep.image(image(*index)?, &mut buffer)?,
            Base::Unpacked(index, stream) => unpacked += sweep.stream(image(*index)?, stream, &mut buffer)?,
            Base::Offered => {
                for excerpt in excerpts {
                    context.offer.fill(excerpt.from as usize, &mut body[excerpt.place()])?;
                }
            }
        }
        ensure(unpacked <= MAX_BASES_BYTES, "a parcel's bases are too long")?;
    }
    Ok(())
}

/// One pass over a base.
struct Sweep<'a> {
    /// By where they begin in it.
    waiting: &'a [Excerpt],
    begun: Vec<Excerpt>,
    body: &'a mut [u8],
}

impl Sweep<'_> {
    fn image(&mut self, image: &Sequence, buffer: &mut Buffer) -> Result<()> {
        let touched: RangeSet<Position> =
            self.waiting.iter().map(|each| Extent::touching(each.origin()).range()).collect();
        for read in touched.into_iter().flat_map(|range| Extent::from(range).split(READ_BLOCKS)) {
            ensure(read.end() <= image.extent().end(), "an excerpt lies past the end of its base")?;
            image.read(read, &mut buffer[..read.buffer_len()])?;
            self.pass(read.start.offset(), &buffer[..read.buffer_len()]);
        }
        Ok(())
    }

    /// Returns what that counts as.
    fn stream(&mut self, image: &Sequence, stream: &Stream, buffer: &mut Buffer) -> Result<u64> {
        const DIFFERS: Malformed = Malformed("a base does not unpack as it did at the source");
        let ends = stream.ranges.iter().map(|range| range.end);
        ensure(
            ends.max() <= Some(bytes_in(image.extent().blocks)),
            "a stream lies past the end of its image",
        )?;
        let mut input = Input::new(image, &stream.ranges);
        let (mut plain, mut position) = (stream.format.unpack(&mut input).map_err(|_| DIFFERS)?, 0);
        while !(self.waiting.is_empty() && self.begun.is_empty()) {
            let length =
                plain.read(buffer).ok().filter(|&length| length > 0 && position < MAX_UNPACKED as u64);
            let bytes = &buffer[..length.ok_or(DIFFERS)?];
            self.pass(position, bytes);
            position += bytes.len() as u64;
        }
        drop(plain);
        Ok(HEADER_COST + input.position() + position)
    }

    /// Takes in the base's bytes from `start` on. None that an excerpt has may have been skipped.
    fn pass(&mut self, start: u64, bytes: &[u8]) {
        let end = start + bytes.len() as u64;
        let (reached, waiting) = self.waiting.split_at(self.waiting.partition_point(|each| each.from < end));
        self.waiting = waiting;
        self.begun.extend_from_slice(reached);
        self.begun.retain(|excerpt| {
            let shared = excerpt.from.max(start)..excerpt.origin().end.min(end);
            let part = &bytes[(shared.start - start) as usize..(shared.end - start) as usize];
            self.body[excerpt.at + (shared.start - excerpt.from) as usize..][..part.len()]
                .copy_from_slice(part);
            excerpt.origin().end > end
        });
    }
}
