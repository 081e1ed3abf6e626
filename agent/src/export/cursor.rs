//! Reads any bytes of an image, having held the spans around them against their seals.

use blockferry_model::{
    block::{Buffer, Extent, Position},
    failure::Result,
};
use rangemap::RangeSet;

use super::CheckedImage;

/// The most that is compared, or put in one record, at once.
pub(super) const WINDOW_BLOCKS: u64 = 256;

pub(crate) struct Cursor<'a> {
    image: &'a CheckedImage,
    /// The span that was read last, by its place.
    last: Option<(Position, Buffer)>,
}

impl<'a> Cursor<'a> {
    pub(crate) fn new(image: &'a CheckedImage) -> Self {
        Self { image, last: None }
    }

    /// What lies past the image's end reads as zeros.
    pub(crate) fn read(&mut self, offset: u64, buffer: &mut [u8]) -> Result<()> {
        self.image.ensure_running()?;
        let (outline, end) = (self.image.outline(), offset + buffer.len() as u64);
        buffer.fill(0);
        for span in &outline.spans()[outline.vouching_for(Extent::touching(offset..end))] {
            let start = span.extent.start;
            let bytes = match self.last.take().filter(|last| last.0 == start) {
                Some(last) => last.1,
                None => self.image.span_bytes(span)?,
            };
            let (from, to) = (offset.max(start.offset()), end.min(start.offset() + bytes.len() as u64));
            if from < to {
                let part = &bytes[(from - start.offset()) as usize..][..(to - from) as usize];
                buffer[(from - offset) as usize..][..part.len()].copy_from_slice(part);
            }
            self.last = Some((start, bytes));
        }
        Ok(())
    }

    /// Whole blocks.
    pub(super) fn blocks(&mut self, extent: Extent) -> Result<Vec<u8>> {
        let mut buffer = vec![0; extent.buffer_len()];
        self.read(extent.start.offset(), &mut buffer).map(|()| buffer)
    }
}

pub(super) fn windows(blocks: &RangeSet<Position>) -> impl Iterator<Item = Extent> {
    blocks.iter().flat_map(|range| Extent::from(range.clone()).split(WINDOW_BLOCKS))
}
