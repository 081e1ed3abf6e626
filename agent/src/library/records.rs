//! Changes records. A record is the commit point: what it names is durable before it is written.

use std::{fs, io};

use blockferry_host::{durable, fault};
use blockferry_model::{
    failure::{Failure, Kind, OnFile, Result},
    ids::ImageId,
};

use super::{Library, Lock, Purpose, Record, record::ImageFile, stored};
use crate::manifest::NewManifest;

/// The right to change records.
pub(super) struct Records<'a> {
    library: &'a Library,
    _lock: Lock,
}

impl Library {
    pub(super) fn records(&self) -> Result<Records<'_>> {
        Ok(Records { library: self, _lock: self.lock(Purpose::Records)? })
    }

    /// Changes the record of an image that the library holds.
    pub(crate) fn update(
        &self,
        image: ImageId,
        change: impl FnOnce(&mut Record) -> Result<()>,
    ) -> Result<()> {
        let records = self.records()?;
        let before = self.record(image)?.ok_or_else(|| self.not_held(image))?;
        let mut record = before.clone();
        change(&mut record)?;
        if record == before { Ok(()) } else { records.put("record.update", image, &record) }
    }

    /// Forgets an image, and deletes the files that the library made for it.
    pub(crate) fn forget(&self, image: ImageId, _removal: &Lock) -> Result<()> {
        fault::point("remove.begin").on("remove", &self.record_path(image))?;
        let records = self.records()?;
        if self.record(image)?.is_some() {
            // Renaming takes no space, so this is how a full disk gets room.
            durable::rename("remove.record", &self.record_path(image), &self.leaving_path(image))?;
        }
        records.finish_leaving(image)
    }

    pub(crate) fn not_held(&self, image: ImageId) -> Failure {
        let (site, root) = (&self.name.site, self.root.display());
        Kind::NotFound.because(format!("{site} (the library {root}) does not hold {image}"))
    }
}

impl Records<'_> {
    /// The image's record, or an empty one to fill.
    pub(super) fn get_or_new(&self, image: ImageId) -> Result<Record> {
        self.finish_leaving(image)?;
        Ok(self.library.record(image)?.unwrap_or_default())
    }

    pub(super) fn put(&self, step: &str, image: ImageId, record: &Record) -> Result<()> {
        self.library.write_json(step, &self.library.record_path(image), record)
    }

    pub(super) fn keep_manifest(&self, manifest: NewManifest) -> Result<()> {
        let path = self.library.manifest_path(manifest.image);
        // A damaged one is replaced, but not one of a newer format.
        if let Err(failure) = self.library.manifest(manifest.image)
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
        self.library.ownership.give(manifest.file.as_file());
        durable::persist("manifest.keep", manifest.file, &path)
    }

    /// Takes files out of a record, without deleting them. A record that is left with nothing goes.
    pub(super) fn withdraw(
        &self,
        image: ImageId,
        mut record: Record,
        gone: impl Fn(&ImageFile) -> bool,
    ) -> Result<()> {
        record.files.retain(|file| !gone(file));
        if record.files.is_empty() && record.staging.is_none() {
            durable::remove("record.withdraw", &self.library.record_path(image))?;
            return durable::remove("remove.manifest", &self.library.manifest_path(image));
        }
        self.put("record.withdraw", image, &record)
    }

    /// Completes a removal, whether it has just begun or a crash cut it short.
    pub(super) fn finish_leaving(&self, image: ImageId) -> Result<()> {
        let library = self.library;
        let Some(record) = stored::read_json::<Record>(&library.leaving_path(image))? else { return Ok(()) };
        if record.files.iter().any(ImageFile::is_owned) {
            durable::remove("remove.image", &library.image_path(image))?;
        }
        durable::remove("remove.manifest", &library.manifest_path(image))?;
        durable::remove("remove.finish", &library.leaving_path(image))
    }
}
