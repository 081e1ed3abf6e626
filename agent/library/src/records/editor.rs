//! Changes records. A record is the commit point: what it names is durable before it is written.

use blockferry_host::{durable, fault};
use blockferry_model::{
    failure::{OnFile, Result},
    ids::ImageId,
};

use crate::{
    directory::stored,
    locks::{Lock, Purpose},
    manifest::NewManifest,
    records::{ImageFile, Record, Records},
};

/// The right to change records.
pub(crate) struct Editor<'a> {
    records: &'a Records,
    _lock: Lock,
}

impl Records {
    pub(crate) fn edit(&self) -> Result<Editor<'_>> {
        Ok(Editor { records: self, _lock: self.locks.exclusive(Purpose::Records)? })
    }

    /// Changes the record of an image that the library holds.
    pub fn update(&self, image: ImageId, change: impl FnOnce(&mut Record) -> Result<()>) -> Result<()> {
        let records = self.edit()?;
        let before = self.get(image)?.ok_or_else(|| self.directory.not_held(image))?;
        let mut record = before.clone();
        change(&mut record)?;
        if record == before { Ok(()) } else { records.put("record.update", image, &record) }
    }

    /// Forgets an image, and deletes the files that the library made for it.
    pub fn forget(&self, image: ImageId, _removal: &Lock) -> Result<()> {
        fault::point("remove.begin").on("remove", &self.path(image))?;
        let records = self.edit()?;
        if self.get(image)?.is_some() {
            // Renaming takes no space, so this is how a full disk gets room.
            durable::rename("remove.record", &self.path(image), &self.leaving_path(image))?;
        }
        records.finish_leaving(image)
    }
}

impl Editor<'_> {
    /// The image's record, or an empty one to fill.
    pub(crate) fn get_or_new(&self, image: ImageId) -> Result<Record> {
        self.finish_leaving(image)?;
        Ok(self.records.get(image)?.unwrap_or_default())
    }

    pub(crate) fn put(&self, step: &str, image: ImageId, record: &Record) -> Result<()> {
        self.records.directory.write_json(step, &self.records.path(image), record)
    }

    pub(crate) fn keep_manifest(&self, manifest: NewManifest) -> Result<()> {
        self.records.manifests.keep(manifest)
    }

    /// Takes files out of a record, without deleting them. A record that is left with nothing goes.
    pub(crate) fn withdraw(
        &self,
        image: ImageId,
        mut record: Record,
        gone: impl Fn(&ImageFile) -> bool,
    ) -> Result<()> {
        record.files.retain(|file| !gone(file));
        if record.files.is_empty() && record.staging.is_none() {
            durable::remove("record.withdraw", &self.records.path(image))?;
            return durable::remove("remove.manifest", &self.records.manifests.path(image));
        }
        self.put("record.withdraw", image, &record)
    }

    /// Completes a removal, whether it has just begun or a crash cut it short.
    pub(crate) fn finish_leaving(&self, image: ImageId) -> Result<()> {
        let Records { directory, manifests, .. } = self.records;
        let Some(record) = stored::read_json::<Record>(&self.records.leaving_path(image))? else {
            return Ok(());
        };
        if record.files.iter().any(ImageFile::is_owned) {
            durable::remove("remove.image", &directory.image_path(image))?;
            durable::remove("remove.image", &directory.qcow2_path(image))?;
        }
        durable::remove("remove.manifest", &manifests.path(image))?;
        durable::remove("remove.finish", &self.records.leaving_path(image))
    }
}
