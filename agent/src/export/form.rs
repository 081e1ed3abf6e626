//! The form in which a site keeps the disks that it is delivered.
//!
//! The engine writes only raw files. For any other form it stages the image, which writes just the missing blocks, and the
//! file is made from that.

use std::future::ready;

use blockferry_disk::SECTOR;
use blockferry_engine::Engine;
use blockferry_host::task::Blocking;
use blockferry_library::{Base, Library};
use blockferry_model::{failure::Result, ids::ImageId, manifest::Outline};
use serde::{Deserialize, Serialize};

use super::{
    CheckedImage, overlay,
    qcow2::{Backing, Grain},
};

const NOTE: &str = "form.json";
/// The most files under an overlay. A guest's read may go through all of them.
const MOST_DEPTH: usize = 8;
/// Only so many of the newest images are looked at for a base.
const MOST_BASES: usize = 16;
/// An overlay on a larger disk has clusters of 64 KiB, since its first table would be megabytes.
const LARGEST_FINE: u64 = 256 << 30;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum SiteForm {
    /// Sparse raw files
    #[default]
    Raw,
    /// qcow2 files, each whole
    Qcow2,
    /// qcow2 files that have only what differs from an earlier one
    Overlay,
}

#[derive(Serialize, Deserialize)]
struct Noted {
    form: SiteForm,
}

impl SiteForm {
    pub(crate) fn of(library: &Library) -> Result<Self> {
        Ok(library.directory.note(NOTE)?.map(|Noted { form }| form).unwrap_or_default())
    }

    /// Makes it the form of all who use the library.
    pub(crate) fn adopt(self, library: &Library) -> Result<()> {
        library.directory.set_note(NOTE, (self != Self::Raw).then_some(&Noted { form: self }))
    }

    /// Makes the image available in this form. It is false if only a raw file can have that size.
    pub(crate) async fn write(self, engine: &Engine, library: &Library, image: CheckedImage) -> Result<bool> {
        let (id, size, outline) = (image.id(), image.size(), image.outline().clone());
        if size == 0 || !size.is_multiple_of(SECTOR) {
            return Ok(false);
        }
        let choose = move |library: &Library| {
            if self == Self::Overlay { nearest(library, id, &outline) } else { Ok(None) }
        };
        let parent = match library.blocking(choose).await? {
            Some(Base { image, name, format, .. }) => {
                let held = engine.open_local(image, ready(Err(library.directory.not_held(image)))).await?;
                Some((CheckedImage::open(held, library).await?, Backing { name, format }))
            }
            None => None,
        };
        let _stop = image.stop.clone().drop_guard();
        let write = move |Library { publication, directory, .. }: &Library| {
            let (draft, (parent, backing)) = (publication.draft()?, parent.unzip());
            let grain =
                if parent.is_some() && size <= LARGEST_FINE { Grain::PackedBlock } else { Grain::Large };
            overlay::write(
                &image,
                parent.as_ref().zip(backing),
                grain,
                draft.as_file(),
                &directory.images(),
            )?;
            // The parent is leased until a record says that this file rests on it.
            publication.qcow2(draft, id, image.description().clone())
        };
        library.blocking(write).await.map(|()| true)
    }
}

/// The file that has the most of the image in the same places, if that is at least half. A base cannot be removed while an
/// overlay rests on it, so one that gives less would cost more room than it saves.
fn nearest(library: &Library, image: ImageId, outline: &Outline) -> Result<Option<Base>> {
    let blocks = |is_counted: &dyn Fn(usize) -> bool| {
        outline
            .spans()
            .iter()
            .enumerate()
            .filter(|(index, _)| is_counted(*index))
            .map(|(_, span)| span.extent.blocks)
            .sum::<u64>()
    };
    let weigh = |base: Base| {
        let other = library.manifests.open(base.image).and_then(|manifest| manifest.outline()).ok()?;
        Some((blocks(&|index| outline.shares(index, &other)), base))
    };
    let bases = library
        .publication
        .bases_for(image)?
        .into_iter()
        .filter(|base| base.depth < MOST_DEPTH)
        .take(MOST_BASES);
    let best = bases.filter_map(weigh).max_by_key(|(shared, base)| (*shared, MOST_DEPTH - base.depth));
    Ok(best.filter(|(shared, _)| *shared > 0 && 2 * shared >= blocks(&|_| true)).map(|(_, base)| base))
}
