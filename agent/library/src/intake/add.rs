//! Takes a user's file into the library: where it lies, or as a copy.

use std::{
    collections::BTreeSet,
    fs::File,
    os::unix::fs::FileTypeExt,
    path::{Path, PathBuf},
    sync::Arc,
};

use blockferry_disk as disk;
use blockferry_disk::{Disk, Form, Input, Scope, Trim};
use blockferry_host::durable;
use blockferry_model::{
    block::{BLOCK, Buffer, Position},
    failure::{Failure, OnFile, Result},
    ids::ImageId,
    image::Description,
    manifest::Seal,
    time::Timestamp,
};
use tempfile::NamedTempFile;

use crate::{
    intake::Intake,
    records::{ImageFile, Stored},
    scan::{
        Scanned,
        reading::{Reading, read_disk},
        scan,
    },
};

pub struct Added {
    pub image: ImageId,
    /// False if the file was known and unchanged.
    pub scanned: bool,
    /// The file used to be another image.
    pub replaced: bool,
    pub warnings: Vec<String>,
}

impl Intake {
    pub(crate) fn add_disk(
        &self,
        input: Input,
        mut form: Form,
        description: Description,
        copy: bool,
        scanned: &Scanned,
    ) -> Result<Added> {
        let path = input.path.clone();
        // A file in `images/` is copied, not used in place: the next delivery of its old image would replace it.
        let copy = copy || self.directory.is_own_path(&path);
        let is_this_file = |file: &ImageFile| self.files.locate(file) == path;
        // Another machine may write to a device, and leave no trace on this one.
        let is_device =
            |path: &PathBuf| path.metadata().is_ok_and(|metadata| metadata.file_type().is_block_device());
        let is_unchanged = |file: &ImageFile| {
            is_this_file(file)
                && file.form.format == form.format
                && file.at_rest
                && self.files.is_sound(file)
                && !input.is_device
                && !file.form.parts.iter().any(is_device)
        };
        let known = self.records.inventory()?.records.into_iter().find(|(image, record)| {
            record.files.iter().any(is_unchanged)
                && (!copy || self.files.has_own_file(record))
                && self.manifests.open(*image).is_ok()
        });
        if let Some((image, record)) = known {
            let mut parts =
                record.files.iter().filter(|file| is_this_file(file)).flat_map(|file| &file.form.parts);
            parts.try_for_each(|part| Input::open(part)?.ensure_idle())?;
            return self.add_again(image, description);
        }
        let scope = Scope::around(Some(&input), &form.allowed);
        let disk = disk::admit(input, form.format, &scope)?;
        if copy {
            let Reading { result: file, stamp, writers } =
                read_disk(&*disk, &path, || self.copy_in(&*disk, &Trim::default()))?;
            let added = self.add_own(file, description, None, scanned)?;
            self.added_paths.remember_image(&path, stamp, added.image, writers.are_ruled_out())?;
            return Ok(Added { warnings: writers.warnings, ..added });
        }

        form.parts = disk.parts().into();
        let Reading { result: manifest, stamp, writers } =
            read_disk(&*disk, &path, || scan(&*disk, &self.manifests.scratch(), scanned))?;
        self.detach_from_file(&path, manifest.image)?;
        let (image, records) = (manifest.image, self.records.edit()?);
        let mut replaced = false;
        for (other, record) in self.records.inventory()?.records {
            if other != image && record.files.iter().any(is_this_file) {
                records.withdraw(other, Arc::unwrap_or_clone(record), is_this_file)?;
                replaced = true;
            }
        }
        let mut record = records.get_or_new(image)?;
        records.keep_manifest(manifest)?;
        record.description.merge(description)?;
        record.added = Timestamp::now();
        let proved = ImageFile::proved(path.clone(), &path, form, stamp, &writers);
        match record.files.iter_mut().find(|file| is_this_file(file)) {
            Some(file) => *file = proved,
            None => record.files.push(proved),
        }
        records.put("add.record", image, &record)?;
        Ok(Added { image, scanned: true, replaced, warnings: writers.warnings })
    }

    pub(crate) fn add_again(&self, image: ImageId, description: Description) -> Result<Added> {
        self.records.update(image, |record| {
            record.added = Timestamp::now();
            record.description.merge(description)
        })?;
        Ok(Added { image, scanned: false, replaced: false, warnings: Vec::new() })
    }

    /// Saves what it can of the images that are staged on a file that has become `image`.
    fn detach_from_file(&self, path: &Path, image: ImageId) -> Result<()> {
        let records = self.records.inventory()?.records;
        for (&other, record) in records.iter().filter(|(other, _)| **other != image) {
            if let Some(file) = record.files.iter().find(|file| self.files.locate(file) == path)
                && records.values().any(|staged| staged.needs(Stored::Image(other)))
            {
                self.checks.mark_spoiled(other, file)?;
                self.checks.detach_from(other, &BTreeSet::new())?;
            }
        }
        Ok(())
    }

    pub(crate) fn copy_in(&self, disk: &dyn Disk, trim: &Trim) -> Result<NamedTempFile> {
        let copy = durable::temporary(&self.directory.images(), 0o666)?;
        copy_sparse(disk, trim, copy.as_file(), copy.path()).map(|()| copy)
    }

    /// Keeps a raw file that the library has written. The file itself is scanned, so that the manifest
    /// describes what the library really has. `sealed` is the seal that it must have, and the failure if not.
    pub(crate) fn add_own(
        &self,
        mut file: NamedTempFile,
        description: Description,
        sealed: Option<(Seal, Failure)>,
        scanned: &Scanned,
    ) -> Result<Added> {
        let manifest = scan(&disk::RawDisk::open(file.path())?, &self.manifests.scratch(), scanned)?;
        if let Some((_, failure)) = sealed.filter(|sealed| sealed.0 != manifest.seal) {
            return Err(failure);
        }
        let image = manifest.image;
        if self.records.get(image)?.is_some_and(|record| self.files.has_own_file(&record))
            && self.manifests.open(image).is_ok()
        {
            self.add_again(image, description)?;
        } else {
            self.publication.adopt(file.as_file(), file.path(), manifest, description)?;
            file.disable_cleanup(true);
        }
        Ok(Added { image, scanned: true, replaced: false, warnings: Vec::new() })
    }
}

/// Copies a disk by reflink where it can, and otherwise writes the blocks that are not zeros or trimmed.
fn copy_sparse(disk: &dyn Disk, trim: &Trim, to: &File, path: &Path) -> Result<()> {
    if disk.raw_file().is_some_and(|from| rustix::fs::ioctl_ficlone(to, from).is_ok()) {
        return trim.apply_to_file(to).on("write", path);
    }
    let (mut from, mut buffer) = (Position(0), Buffer::zeroed(256 * BLOCK));
    while let Some(extent) = disk.next_data(from)? {
        for part in extent.split(256).filter(|part| !trim.covers(part.start.offset()..part.end().offset())) {
            let buffer = &mut buffer[..part.buffer_len()];
            disk.read(part.start, buffer)?;
            trim.apply(part.start.offset(), buffer);
            disk::write_fresh(to, part.start.offset(), buffer).on("write", path)?;
        }
        from = extent.end();
    }
    to.set_len(disk.size()).on("write", path)
}
