//! The orders in which boots at this site have read images.

use std::{cmp::Reverse, sync::Arc};

use blockferry_host::durable;
use blockferry_model::{
    boot::BootOrder,
    failure::{Kind, OnFile, Result},
    ids::ImageId,
    manifest::Outline,
};

use crate::{
    directory::{Directory, Folder, stored},
    manifest::Manifests,
};

/// An order outlasts its image, for the sake of the next release, while it is among so many of the newest.
const NEWEST: usize = 32;

pub struct Boots {
    pub(crate) directory: Arc<Directory>,
    pub(crate) manifests: Arc<Manifests>,
}

impl Boots {
    /// A damaged one counts as none.
    pub fn of(&self, image: ImageId) -> Result<Option<BootOrder>> {
        match stored::read_packed::<Vec<u8>>(&self.directory.path(Folder::Boots, image)) {
            Err(failure) if failure.kind == Kind::Verification => Ok(None),
            read => read?.map(|bytes| BootOrder::decode(&bytes)).transpose(),
        }
    }

    /// That of another image, if this one has at least a quarter of its spans.
    pub fn nearest(&self, outline: &Outline) -> Option<BootOrder> {
        let orders =
            self.newest_first().into_iter().take(NEWEST).rev().filter_map(|image| self.of(image).ok()?);
        let weighed = orders.map(|order| (order.shared_with(outline), order));
        weighed
            .filter(|(shared, order)| 4 * shared >= order.spans())
            .max_by_key(|(shared, _)| *shared)
            .map(|(_, order)| order)
    }

    pub fn keep(&self, image: ImageId, order: &BootOrder) -> Result<()> {
        // One of a later format is not replaced.
        self.of(image)?;
        let folder = self.directory.folder(Folder::Boots);
        self.directory.make_directory(&folder).on("create", &folder)?;
        self.directory.write_packed(
            "boot.keep",
            &self.directory.path(Folder::Boots, image),
            &order.encode(),
        )?;
        let mut old = self
            .newest_first()
            .into_iter()
            .skip(NEWEST)
            .filter(|&image| !self.manifests.path(image).exists());
        old.try_for_each(|image| durable::remove("boot.forget", &self.directory.path(Folder::Boots, image)))?;
        durable::sweep_temporaries(&folder)
    }

    fn newest_first(&self) -> Vec<ImageId> {
        let mut images: Vec<ImageId> = self.directory.list(Folder::Boots, "").unwrap_or_default();
        let written = |image| {
            self.directory.path(Folder::Boots, image).metadata().and_then(|file| file.modified()).ok()
        };
        images.sort_by_cached_key(|&image| Reverse(written(image)));
        images
    }
}
