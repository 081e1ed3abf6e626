//! Reads images' files again, and takes their status from those that are no longer their image.

use std::{collections::BTreeSet, path::PathBuf};

use blockferry_disk as disk;
use blockferry_disk::Form;
use blockferry_model::{
    failure::{Failure, Kind, Result},
    ids::ImageId,
};

use crate::{
    checks::{Checks, Verdict},
    locks::Purpose,
    manifest::NewManifest,
    records::{ImageFile, Sight, Stored},
    scan::{
        Scanned,
        reading::{Reading, read_disk},
        scan,
    },
};

/// What reading one copy of an image showed.
#[derive(Debug)]
pub struct Finding {
    pub image: ImageId,
    /// None for a staged image.
    pub path: Option<PathBuf>,
    pub verdict: Verdict,
}

impl Checks {
    /// Reads every file of an image, and sets aside those that changed or vanished. None is deleted, so a
    /// damaged file of the library's own stays in its record, for a push to replace or a removal to delete.
    pub fn verify_files(&self, image: ImageId, scanned: &Scanned) -> Result<Vec<Finding>> {
        let mut findings = Vec::new();
        let record = self.locks.shared(Purpose::Records).and_then(|_settled| self.records.get(image))?;
        for file in record.map_or(Vec::new(), |record| record.files) {
            let verdict = self.reread(image, &file, scanned)?;
            if matches!(verdict, Verdict::Differs(_)) && self.directory.is_writable() {
                // One that is only gone is sound again if it is put back.
                if self.files.look_at(&file) != Sight::Gone {
                    self.mark_spoiled(image, &file)?;
                }
                if let Err(failure) = self.detach_from(image, &BTreeSet::new()) {
                    tracing::warn!("cannot copy out what is staged on {image}: {failure}");
                }
            }
            findings.push(Finding { image, path: Some(self.files.locate(&file)), verdict });
        }
        Ok(findings)
    }

    /// Forgets files that are gone, or spoiled and not the library's own, unless an image may still be staged on them.
    pub fn withdraw_spoiled(&self, image: ImageId) -> Result<()> {
        let records = self.records.edit()?;
        let Some(record) = self.records.get(image)? else { return Ok(()) };
        let unwanted =
            |file: &ImageFile| (file.spoiled && !file.is_owned()) || self.files.look_at(file) == Sight::Gone;
        if !record.files.iter().any(unwanted) {
            return Ok(());
        }
        if self.files.sound_file(&record).is_none()
            && self.needs.is_needed(image, &self.records.inventory()?)?
        {
            return Ok(());
        }
        records.withdraw(image, record, unwanted)
    }

    /// Reads the files that an image is or is staged on, where they have a new stamp: `chown`, a restore or
    /// a crash gives one too. Returns why one could not be checked, if so.
    pub fn clear_suspicion(&self, image: ImageId) -> Result<Option<Failure>> {
        let mut doubt = self.reread_changed(image)?;
        let staged = self.records.get(image)?.filter(|record| self.files.sound_file(record).is_none());
        for needed in staged.and_then(|record| record.staging).into_iter().flat_map(|staging| staging.needs) {
            if let Stored::Image(holder) = needed {
                doubt = doubt.or(self.reread_changed(holder).unwrap_or_else(Some));
            }
        }
        Ok(doubt)
    }

    fn reread_changed(&self, image: ImageId) -> Result<Option<Failure>> {
        let Some(record) = self.records.get(image)?.filter(|record| self.files.sound_file(record).is_none())
        else {
            return Ok(None);
        };
        let mut doubt = None;
        for file in
            record.files.iter().filter(|file| !file.spoiled && self.files.look_at(file) != Sight::Gone)
        {
            match self.reread(image, file, &Scanned::default())? {
                Verdict::Differs(how) if self.mark_spoiled(image, file)? => {
                    tracing::warn!(%image, "{} has lost its status: {how}", self.files.locate(file).display())
                }
                Verdict::Unknown(failure) => doubt = Some(failure),
                _ => {}
            }
        }
        Ok(doubt)
    }

    /// Says whether the record still had this very file.
    pub(crate) fn mark_spoiled(&self, image: ImageId, file: &ImageFile) -> Result<bool> {
        let records = self.records.edit()?;
        let Some(mut record) = self.records.get(image)? else { return Ok(false) };
        let Some(same) = record.files.iter_mut().find(|other| *other == file) else { return Ok(false) };
        same.spoiled = true;
        records.put("verify.record", image, &record).map(|()| true)
    }

    /// Scans a file. If it is still the image, its record gets its stamp.
    fn reread(&self, image: ImageId, file: &ImageFile, scanned: &Scanned) -> Result<Verdict> {
        let before = self.files.look_at(file);
        match before {
            Sight::Gone => return Ok(Verdict::Differs("it has vanished".into())),
            // A missing backing file is no reason to stop: the overlay may have been rebased onto another.
            Sight::Unseen(failure) if failure.kind != Kind::NotFound => return Ok(Verdict::Unknown(failure)),
            _ => {}
        }
        let (path, mut read_right) = (self.files.locate(file), false);
        let read = disk::open(&path, &file.form).and_then(|disk| {
            let read = || {
                scan(&*disk, &self.manifests.scratch(), scanned)
                    .inspect(|read| read_right = read.image == image)
            };
            let Reading { result: manifest, stamp, writers } = read_disk(&*disk, &path, read)?;
            let form = Form { parts: disk.parts().into(), ..file.form.clone() };
            Ok((manifest, ImageFile::proved(file.path.clone(), &path, form, stamp, &writers)))
        });
        Ok(match read {
            Ok((manifest, _)) if manifest.image != image => {
                Verdict::Differs("its content has changed".into())
            }
            Ok((manifest, proved)) => return self.restamp(file, proved, manifest).map(|()| Verdict::Matches),
            // The content was right, but the stamp changed meanwhile. A `chown` does that too, so this proves nothing.
            Err(failure) if read_right => Verdict::Unknown(Kind::Interrupted.because(failure)),
            // qemu reports an I/O error as it does damage, so only a file that was written to is taken for damaged.
            Err(failure)
                if before == Sight::Changed && matches!(failure.kind, Kind::Verification | Kind::Usage) =>
            {
                Verdict::Differs(failure.message)
            }
            Err(failure) => Verdict::Unknown(failure),
        })
    }

    fn restamp(&self, file: &ImageFile, proved: ImageFile, manifest: NewManifest) -> Result<()> {
        let image = manifest.image;
        if !self.directory.is_writable() {
            return Ok(());
        }
        let records = self.records.edit()?;
        let Some(before) = self.records.get(image)? else { return Ok(()) };
        records.keep_manifest(manifest)?;
        let mut record = before.clone();
        record.files.iter_mut().filter(|other| *other == file).for_each(|same| *same = proved.clone());
        // A file with no stamp is one whose publication crashed. That would have dropped the staging next.
        record.staging.take_if(|_| file.stamp.is_none());
        if record == before { Ok(()) } else { records.put("verify.record", image, &record) }
    }
}
