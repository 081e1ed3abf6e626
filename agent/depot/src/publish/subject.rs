//! An image of the library that is being published, or patched against.

use blockferry_library::{Library, Whole, manifest::Manifest};
use blockferry_model::{
    block::Buffer,
    failure::{Kind, Result},
    ids::ImageId,
    manifest::{Outline, Span},
    time::Timestamp,
    verified::{Miss, Reader},
};
use rayon::prelude::*;

use crate::format::Entry;

/// Its files stay for as long as this does.
pub(super) struct Subject {
    pub(super) manifest: Manifest,
    pub(super) outline: Outline,
    pub(super) blocks: Whole,
}

impl Subject {
    pub(super) fn open(library: &Library, image: ImageId) -> Result<Self> {
        let (blocks, manifest) =
            (library.lender.open([image])?.whole(image)?, library.manifests.open(image)?);
        Ok(Self { outline: manifest.outline()?, manifest, blocks })
    }

    /// A span's whole blocks, once they have passed the verified reader.
    pub(super) fn read(&self, span: &Span) -> Result<Buffer> {
        Reader::new(&self.outline, &self.blocks).span(span).map_err(|miss| match miss {
            Miss::Unchecked(failure) => failure,
            Miss::Differs(span) => Kind::Verification.because(format!(
                "the file of {} has changed at byte {} since it was added; publish the file itself, once nothing writes to it",
                self.outline.image(),
                span.start.offset()
            )),
        })
    }

    pub(super) fn verify(&self) -> Result<()> {
        self.outline.spans().par_iter().try_for_each(|span| self.read(span).map(drop))
    }
}

/// An entry with no objects yet, if the library has the image.
pub(super) fn describe(library: &Library, image: ImageId) -> Result<Option<Entry>> {
    let Some(record) = library.records.get(image)? else { return Ok(None) };
    let manifest = library.manifests.open(image)?;
    let (size, data) = manifest.size_and_data()?;
    Ok(Some(Entry {
        seal: manifest.root().seal().0,
        size,
        data,
        checksum: manifest.checksum().0,
        description: record.description,
        published: Timestamp::now(),
        for_tags: Vec::new(),
        packed: None,
        patches: Vec::new(),
        boot: None,
    }))
}
