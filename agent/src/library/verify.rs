//! Reads holders again, and takes their status from those that are no longer their image.

use std::collections::BTreeMap;

use blockferry_common::{
    block::{Extent, Position},
    failure::{Kind, Result},
    ids::ImageId,
    runs::{Place, Run},
};
use rangemap::RangeSet;
use rayon::prelude::*;

use super::{Holders, Library, Purpose, Stored, add::while_unchanged, record::ImageFile};
use crate::{
    disk,
    scan::{Scanned, scan},
};

/// What reading one copy of an image showed.
#[derive(Debug, serde::Serialize)]
pub(crate) struct Finding {
    pub(crate) image: ImageId,
    /// None for a staged image.
    pub(crate) path: Option<String>,
    pub(crate) problem: Option<String>,
}

impl Library {
    /// Reads every file of an image, and withdraws those that changed or vanished. None is deleted, so a
    /// damaged file of the library's own stays in its record, for a push to replace or a removal to delete.
    pub(crate) fn verify_files(&self, image: ImageId, scanned: &Scanned) -> Result<Vec<Finding>> {
        let mut findings = Vec::new();
        let record = self.lock_shared(Purpose::Records).and_then(|_settled| self.record(image))?;
        for file in record.map_or(Vec::new(), |record| record.files) {
            let problem = self.reread(image, &file, scanned)?;
            if problem.is_some() {
                self.mark_spoiled(image, &file)?;
                self.detach_from(image)?;
            }
            if problem.is_some() && !(file.is_owned() && self.locate(&file).exists()) {
                let records = self.records()?;
                if let Some(record) = self.record(image)? {
                    records.withdraw(image, record, |other| {
                        other.path == file.path && other.stamp == file.stamp
                    })?;
                }
            }
            findings.push(Finding { image, path: Some(self.locate(&file).display().to_string()), problem });
        }
        Ok(findings)
    }

    /// Holds a staged image against its seals where it lies, and withdraws it if they fail.
    pub(crate) fn verify_staging(&self, image: ImageId) -> Result<Option<Finding>> {
        self.detach(image)?;
        let Some(record) = self.record(image)?.filter(|record| self.sound_file(record).is_none()) else {
            return Ok(None);
        };
        let Some(staging) = record.staging else { return Ok(None) };
        let whole = RangeSet::from([Position(0)..Position(u64::MAX)]);
        let problem =
            match Holders::open(self, [image]).and_then(|holders| self.holds(&holders, image, &whole)) {
                Ok(true) => None,
                Ok(false) => Some("a file that it is staged on has changed".into()),
                Err(failure) if matches!(failure.kind, Kind::NotFound | Kind::Verification) => {
                    Some(failure.message)
                }
                Err(failure) => return Err(failure),
            };
        let records = self.records()?;
        if let Some(mut record) =
            self.record(image)?.filter(|record| record.staging.as_ref() == Some(&staging))
        {
            record.staging =
                problem.is_none().then_some(super::record::Staging { spoiled: false, ..staging });
            records.withdraw(image, record, |_| false)?;
        }
        Ok(Some(Finding { image, path: None, problem }))
    }

    /// Reads the files that an image is or is staged on, where they have a new stamp: `chown`, a restore or
    /// a crash gives one too.
    pub(crate) fn clear_suspicion(&self, image: ImageId) -> Result<()> {
        self.reread_changed(image)?;
        let staged = self.record(image)?.filter(|record| self.sound_file(record).is_none());
        let needs = staged.and_then(|record| record.staging).into_iter().flat_map(|staging| staging.needs);
        needs.into_iter().try_for_each(|needed| match needed {
            Stored::Image(holder) => self.reread_changed(holder),
            Stored::ClusterImage(_) => Ok(()),
        })
    }

    fn reread_changed(&self, image: ImageId) -> Result<()> {
        let Some(record) = self.record(image)?.filter(|record| self.sound_file(record).is_none()) else {
            return Ok(());
        };
        for file in record.files.iter().filter(|file| !file.spoiled && self.locate(file).exists()) {
            if let Some(problem) = self.reread(image, file, &Scanned::default())?
                && self.mark_spoiled(image, file)?
            {
                tracing::warn!(%image, "{} has lost its status: {problem}", self.locate(file).display());
            }
        }
        Ok(())
    }

    /// Says whether the record still had this very file.
    pub(super) fn mark_spoiled(&self, image: ImageId, file: &ImageFile) -> Result<bool> {
        let records = self.records()?;
        let Some(mut record) = self.record(image)? else { return Ok(false) };
        let Some(same) = record.files.iter_mut().find(|other| *other == file) else { return Ok(false) };
        same.spoiled = true;
        records.put("verify.record", image, &record).map(|()| true)
    }

    /// Scans a file. If it is still the image, its record gets its stamp; if not, this says what is wrong.
    fn reread(&self, image: ImageId, file: &ImageFile, scanned: &Scanned) -> Result<Option<String>> {
        let (path, mut read_right) = (self.locate(file), false);
        let read = disk::open(&path, &file.form).and_then(|disk| {
            let read =
                || scan(&*disk, &self.scratch(), scanned).inspect(|read| read_right = read.image == image);
            Ok((while_unchanged(|| disk.stamp(), &path, read)?, disk.parts().to_vec()))
        });
        let ((manifest, stamp), parts) = match read {
            Ok(((manifest, _), _)) if manifest.image != image => {
                return Ok(Some("its content has changed".into()));
            }
            Ok(read) => read,
            Err(_) if !path.try_exists().unwrap_or(true) => return Ok(Some("it has vanished".into())),
            // It may only have been given to another owner meanwhile, so the next reading decides.
            Err(failure) if read_right => return Err(Kind::Interrupted.because(failure)),
            Err(failure) if matches!(failure.kind, Kind::Verification | Kind::Usage) => {
                return Ok(Some(failure.message));
            }
            Err(failure) => return Err(failure),
        };
        let records = self.records()?;
        let Some(mut record) = self.record(image)? else { return Ok(None) };
        records.keep_manifest(manifest)?;
        for same in record.files.iter_mut().filter(|other| *other == file) {
            (same.stamp, same.spoiled, same.form.parts) = (Some(stamp), false, parts.clone());
        }
        // As its publication would have, had no crash cut that short.
        record.staging.take_if(|_| file.stamp.is_none());
        records.put("verify.record", image, &record).map(|()| None)
    }

    /// Finds which holders spoiled these runs, takes their status, and says so. Where two blocks merely
    /// share a fingerprint, none did.
    pub(crate) fn blame(&self, holders: &Holders, runs: Vec<Run<Place>>) -> Result<Vec<String>> {
        let mut doubted = BTreeMap::<ImageId, RangeSet<Position>>::new();
        let mut doubt = |image, from: Position, blocks| {
            doubted.entry(image).or_default().insert(from.extent(blocks).range())
        };
        for run in runs {
            doubt(run.from.file, run.from.position, run.distinct());
            for part in holders.resolve([run])?.iter() {
                if let Stored::Image(image) = part.from.file {
                    doubt(image, part.from.position, part.distinct());
                }
            }
        }
        let mut warnings = Vec::new();
        for (image, blocks) in doubted {
            if !self.holds(holders, image, &blocks).unwrap_or(false) {
                warnings.push(self.spoil(holders, image)?);
            }
        }
        Ok(warnings)
    }

    /// Whether the spans of an image that touch `blocks` still match their seals.
    fn holds(&self, holders: &Holders, image: ImageId, blocks: &RangeSet<Position>) -> Result<bool> {
        let outline = self.manifest(image)?.outline()?;
        let spans: Vec<_> =
            outline.spans.iter().filter(|span| blocks.overlaps(&span.extent.range())).collect();
        let recipe = holders.recipe(image, spans.iter().map(|span| span.extent))?;
        let read = |extent: Extent| holders.read_new(&recipe, extent);
        Ok(spans.par_iter().all(|span| read(span.extent).is_ok_and(|bytes| span.holds(&bytes, outline.size))))
    }

    fn spoil(&self, holders: &Holders, image: ImageId) -> Result<String> {
        let path = holders.path(Stored::Image(image)).filter(|_| holders.recipe_id(image).is_none());
        self.update(image, |record| {
            let read = |file: &&mut ImageFile| path == Some(&self.locate(file));
            record.files.iter_mut().filter(read).for_each(|file| file.spoiled = true);
            let staging =
                record.staging.iter_mut().filter(|staging| holders.recipe_id(image) == Some(staging.recipe));
            staging.for_each(|staging| staging.spoiled = true);
            Ok(())
        })
        .or_else(|failure| if failure.kind == Kind::NotFound { Ok(()) } else { Err(failure) })?;
        let what = path.map_or("its staged copy".into(), |path| path.display().to_string());
        let site = &self.name.site;
        Ok(format!(
            "image {image} has lost its status at {site}: {what} no longer matches its seals; push it there again"
        ))
    }
}
