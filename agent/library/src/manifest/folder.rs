//! The manifests that a library keeps.

use std::{fs, io, path::PathBuf, sync::Arc};

use blockferry_host::durable;
use blockferry_model::{
    failure::{Kind, OnFile, Result},
    ids::ImageId,
};

use super::{Manifest, NewManifest};
use crate::directory::{Directory, Folder};

pub struct Manifests {
    pub(crate) directory: Arc<Directory>,
}

impl Manifests {
    pub fn open(&self, image: ImageId) -> Result<Manifest> {
        Manifest::open(&self.path(image), image)
    }

    pub fn is_whole(&self, image: ImageId) -> bool {
        self.open(image).and_then(|manifest| manifest.outline()).is_ok()
    }

    /// Where manifests are written before they have a name.
    pub fn scratch(&self) -> PathBuf {
        if self.directory.is_writable() {
            self.directory.folder(Folder::Manifests)
        } else {
            std::env::temp_dir()
        }
    }

    pub(crate) fn path(&self, image: ImageId) -> PathBuf {
        self.directory.path(Folder::Manifests, image)
    }

    /// The caller holds the records' lock.
    pub(crate) fn keep(&self, manifest: NewManifest) -> Result<()> {
        let path = self.path(manifest.image);
        // A damaged one is replaced, but not one of a newer format.
        if let Err(failure) = self.open(manifest.image)
            && !matches!(failure.kind, Kind::NotFound | Kind::Verification)
        {
            return Err(failure);
        }
        let digest =
            |path| Ok::<_, io::Error>(blake3::Hasher::new().update_reader(fs::File::open(path)?)?.finalize());
        // Leases are locks on this file, so a sound one stays in its place.
        if let Some(kept) = durable::absent_is_none(digest(path.as_path())).on("read", &path)?
            && kept == digest(manifest.file.path()).on("read", manifest.file.path())?
        {
            return Ok(());
        }
        self.directory.ownership.give(manifest.file.as_file());
        durable::persist("manifest.keep", manifest.file, &path)
    }
}
