//! Takes a user's file into the library: where it lies, or as a copy.

use std::{
    fs::File,
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use blockferry_common::{
    block::{BLOCK, Position, is_zero},
    durable,
    failure::{Kind, OnFile, Result},
    fault,
    ids::ImageId,
    image::Description,
    time::Timestamp,
};

use super::{Folder, Library, Record, record::ImageFile};
use crate::{
    disk::{self, Disk, Stamp},
    manifest::NewManifest,
    scan::{Scanned, scan},
};

pub(crate) struct Addition {
    pub(crate) path: PathBuf,
    pub(crate) description: Description,
    pub(crate) copy: bool,
}

pub(crate) struct Added {
    pub(crate) image: ImageId,
    /// False if the file was known and unchanged.
    pub(crate) scanned: bool,
    /// The file used to be another image.
    pub(crate) replaced: bool,
}

impl Library {
    pub(crate) fn add(&self, addition: Addition, scanned: &Scanned) -> Result<Added> {
        let Addition { path, description, copy } = addition;
        let disk = disk::open(&path)?;
        let path = path.canonicalize().on("read", &path)?;
        if path.to_str().is_none() {
            return Err(Kind::Usage.because(format!("the path {} is not UTF-8; rename it", path.display())));
        }
        let is_this_file = |file: &ImageFile| self.locate(file) == path;
        let has_own =
            |record: &Record| record.files.iter().any(|file| file.is_owned() && self.is_sound(file));
        let known = self.inventory()?.records.into_iter().find(|(image, record)| {
            record.files.iter().any(|file| is_this_file(file) && self.is_sound(file))
                && (!copy || has_own(record))
                && self.manifest(*image).is_ok()
        });
        if let Some((image, _)) = known {
            self.update(image, |record| {
                record.added = Timestamp::now();
                record.description.merge(description)
            })?;
            return Ok(Added { image, scanned: false, replaced: false });
        }
        if copy {
            return Ok(Added {
                image: self.add_copy(&*disk, &path, description, scanned)?,
                scanned: true,
                replaced: false,
            });
        }

        let (manifest, stamp) = self.scan_unchanging(&*disk, &path, scanned)?;
        let (image, records) = (manifest.image, self.records()?);
        let mut replaced = false;
        for (other, record) in self.inventory()?.records {
            if other != image && record.files.iter().any(is_this_file) {
                records.withdraw(other, record, is_this_file)?;
                replaced = true;
            }
        }
        let mut record = records.get_or_new(image)?;
        records.keep_manifest(manifest)?;
        record.description.merge(description)?;
        record.added = Timestamp::now();
        match record.files.iter_mut().find(|file| is_this_file(file)) {
            Some(file) => (file.stamp, file.spoiled) = (Some(stamp), false),
            None => record.files.push(ImageFile { path, stamp: Some(stamp), spoiled: false }),
        }
        records.put("add.record", image, &record)?;
        Ok(Added { image, scanned: true, replaced })
    }

    pub(super) fn scan_unchanging(
        &self,
        disk: &dyn Disk,
        path: &Path,
        scanned: &Scanned,
    ) -> Result<(NewManifest, Stamp)> {
        while_unchanged(disk, path, || scan(disk, &self.scratch(), scanned))
    }

    /// Copies first and scans the copy, so that the manifest describes what the library really has.
    fn add_copy(
        &self,
        disk: &dyn Disk,
        path: &Path,
        description: Description,
        scanned: &Scanned,
    ) -> Result<ImageId> {
        let mut copy = durable::temporary(&self.folder(Folder::Images), 0o666)?;
        while_unchanged(disk, path, || copy_sparse(disk, copy.as_file(), copy.path()))?;
        let manifest = scan(&disk::RawDisk::open(copy.path())?, &self.scratch(), scanned)?;
        let image = manifest.image;
        let owned = |record: &Record| record.files.iter().any(|file| file.is_owned() && self.is_sound(file));
        if self.record(image)?.as_ref().is_some_and(owned) {
            return self.update(image, |record| record.description.merge(description)).map(|()| image);
        }
        self.adopt(copy.as_file(), copy.path(), manifest, description)?;
        copy.disable_cleanup(true);
        Ok(image)
    }
}

/// Runs `read`, and fails if the disk changed meanwhile.
fn while_unchanged<T>(disk: &dyn Disk, path: &Path, read: impl FnOnce() -> Result<T>) -> Result<(T, Stamp)> {
    let stamp = disk.stamp()?;
    stamp.settle();
    let result = read()?;
    fault::point("scan.done").on("read", path)?;
    if disk.stamp()? != stamp {
        let path = path.display();
        return Err(Kind::Verification.because(format!(
            "{path} changed while it was being read; try again once nothing writes to it"
        )));
    }
    Ok((result, stamp))
}

/// Copies a disk by reflink where it can, and otherwise writes the blocks that are not zeros.
fn copy_sparse(disk: &dyn Disk, to: &File, path: &Path) -> Result<()> {
    if disk.raw_file().is_some_and(|from| rustix::fs::ioctl_ficlone(to, from).is_ok()) {
        return Ok(());
    }
    let (mut from, mut buffer) = (Position(0), vec![0; 256 * BLOCK]);
    while let Some(extent) = disk.next_data(from)? {
        for part in extent.split(256) {
            let buffer = &mut buffer[..part.buffer_len()];
            disk.read(part.start, buffer)?;
            let mut offset = part.start.offset();
            for alike in buffer.as_chunks::<BLOCK>().0.chunk_by(|one, other| is_zero(one) == is_zero(other)) {
                if !is_zero(&alike[0]) {
                    fault::point("copy.write")
                        .and_then(|()| to.write_all_at(alike.as_flattened(), offset))
                        .on("write", path)?;
                }
                offset += alike.as_flattened().len() as u64;
            }
        }
        from = extent.end();
    }
    to.set_len(disk.size()).on("write", path)
}
