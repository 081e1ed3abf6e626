//! Where a parcel's streams lie among its blocks. A stream may also lie in blocks that the parcel does not bring.

use std::ops::Range;

use blockferry_model::{
    block::{Buffer, Extent, Position},
    failure::Result,
};
use rangemap::RangeSet;

use crate::{Sequence, stream::Stream};

/// Some blocks of an image, laid end to end.
pub(crate) struct Layout {
    places: Vec<Extent>,
    /// For each place, the bytes of those before it.
    starts: Vec<usize>,
}

impl Layout {
    /// The places must be in order and apart.
    pub(crate) fn new(places: Vec<Extent>) -> Self {
        let starts =
            places.iter().scan(0, |sum, place| Some(std::mem::replace(sum, *sum + place.buffer_len())));
        Self { starts: starts.collect(), places }
    }

    pub(crate) fn places(&self) -> &[Extent] {
        &self.places
    }

    pub(crate) fn bytes(&self) -> usize {
        self.places.iter().map(|place| place.buffer_len()).sum()
    }

    pub(crate) fn read(&self, image: &Sequence) -> Result<Buffer> {
        let mut blocks = Buffer::with_room(self.bytes());
        self.places.iter().try_for_each(|&place| image.append(place, &mut blocks)).map(|()| blocks)
    }

    /// Where in the image some bytes among these blocks lie.
    pub(crate) fn in_image(&self, bytes: Range<usize>) -> impl Iterator<Item = Range<u64>> {
        let first = self.starts.partition_point(|&start| start <= bytes.start).saturating_sub(1);
        let places = self.places[first..].iter().zip(&self.starts[first..]);
        places.take_while(move |&(_, &start)| start < bytes.end).map(move |(place, &start)| {
            let offset =
                |at: usize| place.start.offset() + at.saturating_sub(start).min(place.buffer_len()) as u64;
            offset(bytes.start)..offset(bytes.end)
        })
    }

    /// The start of the BLAKE3 of the blocks and then of their places.
    pub(super) fn digest(&self, blocks: &[u8]) -> [u8; 16] {
        let (mut hasher, mut digest) = (blake3::Hasher::new(), [0; 16]);
        hasher.update(blocks);
        let numbers = self.places.iter().flat_map(|place| [place.start.0, place.blocks]);
        hasher.update(&Vec::from_iter(numbers.flat_map(u64::to_le_bytes))).finalize_xof().fill(&mut digest);
        digest
    }

    /// As a head has them.
    pub(super) fn gaps_and_lengths(&self) -> Vec<(u64, u64)> {
        let ends = [Position(0)].into_iter().chain(self.places.iter().map(|place| place.end()));
        self.places.iter().zip(ends).map(|(place, end)| (place.start - end, place.blocks)).collect()
    }

    /// The parts of a stream that lie in these blocks: where each begins in the stream, and its bytes among them.
    pub(crate) fn parts_of(&self, stream: &Stream) -> Vec<(usize, Range<usize>)> {
        let (mut parts, mut before) = (Vec::new(), 0);
        for range in &stream.ranges {
            let first = self.places.partition_point(|place| place.end().offset() <= range.start);
            let places = self.places[first..].iter().zip(&self.starts[first..]);
            for (place, start) in places.take_while(|(place, _)| place.start.offset() < range.end) {
                let shared = range.start.max(place.start.offset())..range.end.min(place.end().offset());
                let here = |offset: u64| start + (offset - place.start.offset()) as usize;
                parts.push((
                    (before + shared.start - range.start) as usize,
                    here(shared.start)..here(shared.end),
                ));
            }
            before += range.end - range.start;
        }
        parts
    }

    /// The bytes among these blocks that lie in none of the streams.
    pub(crate) fn outside<'a>(&self, streams: impl Iterator<Item = &'a Stream>) -> Vec<Range<usize>> {
        let inside: RangeSet<_> =
            streams.flat_map(|stream| self.parts_of(stream)).map(|part| part.1).collect();
        inside.gaps(&(0..self.bytes())).collect()
    }
}
