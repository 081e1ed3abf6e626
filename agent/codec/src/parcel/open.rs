//! Turns a parcel back into blocks.

use blockferry_model::failure::{Result, ensure};

use super::{Parcel, SECTION_BYTES, sources};
use crate::{Context, delta::Excerpt};

impl Parcel {
    /// Gives its blocks exactly, end to end, or an error: it is damaged, a base differs here, or so does a packer.
    pub fn open(&self, context: &Context) -> Result<Vec<u8>> {
        let mut body = vec![0; self.body_bytes];
        let starts = (0..).step_by(SECTION_BYTES);
        let excerpts = self.sections.iter().zip(starts).flat_map(|((_, excerpts), start)| {
            excerpts.iter().map(move |excerpt| Excerpt { at: start + excerpt.at, ..*excerpt })
        });
        sources::copy(excerpts.collect(), &self.head.bases, context, &mut body)?;
        for ((delta, excerpts), section) in self.sections.iter().zip(body.chunks_mut(SECTION_BYTES)) {
            delta.finish(excerpts, section)?;
        }
        let blocks = if self.head.packings.is_empty() { body } else { self.pack(&body)? };
        ensure(self.layout.digest(&blocks) == self.head.digest, "a parcel does not match its digest")?;
        Ok(blocks)
    }

    fn pack(&self, mut body: &[u8]) -> Result<Vec<u8>> {
        let mut blocks = vec![0; self.layout.bytes()];
        let mut next = |bytes: usize| body.split_off(..bytes).unwrap_or_default();
        for packing in &self.head.packings {
            let (stream, plain) = (&packing.stream, next(packing.unpacked as usize));
            let packed = packing.recipe.pack(stream.format, plain, stream.packed_bytes() as usize)?;
            for (start, part) in self.layout.parts_of(stream) {
                blocks[part.clone()].copy_from_slice(&packed[start..][..part.len()]);
            }
        }
        for part in self.layout.outside(self.head.packings.iter().map(|packing| &packing.stream)) {
            blocks[part.clone()].copy_from_slice(next(part.len()));
        }
        Ok(blocks)
    }
}
