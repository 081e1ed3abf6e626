//! Checks a staged image where it lies.

use std::{fs::File, sync::Arc};

use blockferry_disk::{Disk, Stamp};
use blockferry_model::{
    block::{Extent, Position, blocks_in},
    failure::{Kind, Result},
    ids::ImageId,
};
use rangemap::RangeSet;

use crate::{
    checks::{Checks, Finding, Verdict},
    holders::Holders,
    records::{Recipe, Record, Staging, Stored},
    scan::{Scanned, scan},
};

impl Checks {
    /// Holds a staged image against its seals. If they fail it is set aside: its blocks stay, for a push to
    /// build on or a removal to delete, and it is sound again if a later check matches.
    pub fn verify_staging(&self, image: ImageId) -> Result<Option<Finding>> {
        let writable = self.directory.is_writable();
        let not_detached = if writable { self.detach(image).err() } else { None };
        let Some(staging) = self.records.get(image)?.and_then(|record| self.staging_in_use(record)) else {
            return Ok(None);
        };
        let verdict = match (self.check_staging(image, &staging), not_detached) {
            (Verdict::Matches, Some(failure)) => Verdict::Unknown(failure),
            (verdict, _) => verdict,
        };
        if writable && !matches!(verdict, Verdict::Unknown(_)) {
            self.records.update(image, |record| {
                let same = record.staging.iter_mut().filter(|now| **now == staging);
                same.for_each(|now| now.spoiled = verdict != Verdict::Matches);
                Ok(())
            })?;
        }
        Ok(Some(Finding { image, path: None, verdict }))
    }

    fn staging_in_use(&self, record: Record) -> Option<Staging> {
        self.files.sound_file(&record).is_none().then_some(record.staging).flatten()
    }

    fn check_staging(&self, image: ImageId, staging: &Staging) -> Verdict {
        for needed in &staging.needs {
            if let Stored::Image(holder) = needed
                && self.records.get(*holder).is_ok_and(|record| record.is_none())
            {
                return Verdict::Differs(format!(
                    "{}, which it is staged on, is no longer here",
                    holder.short()
                ));
            }
        }
        let whole = RangeSet::from([Position(0)..Position(u64::MAX)]);
        match self.lender.open([image]).map(|holders| self.check_spans(&holders, image, &whole)) {
            Ok(Verdict::Differs(_)) => Verdict::Differs("a file that it is staged on has changed".into()),
            Ok(verdict) => verdict,
            Err(failure) if failure.kind == Kind::NotFound => Verdict::Unknown(Kind::Unreachable.because(
                format!("{failure}; put that back, push the image here again, or `agent remove` it"),
            )),
            Err(failure) => Verdict::Unknown(failure),
        }
    }

    /// Whether what describes a staged image can be read. Its blocks are not.
    pub fn can_open_staged(&self, image: ImageId) -> bool {
        self.lender.open([image]).is_ok() && self.manifests.is_whole(image)
    }

    /// Writes the manifest of a staged image again, if its blocks and this `size` give its uuid.
    pub fn restore_manifest(&self, image: ImageId, size: u64) -> Result<()> {
        let holders = self.lender.open([image])?;
        let Some(recipe) = holders.staged_recipe(image) else { return Ok(()) };
        let manifest =
            scan(&StagedDisk { holders, recipe, size }, &self.manifests.scratch(), &Scanned::default())?;
        if manifest.image == image { self.records.edit()?.keep_manifest(manifest) } else { Ok(()) }
    }
}

struct StagedDisk {
    holders: Holders,
    recipe: Arc<Recipe>,
    size: u64,
}

impl Disk for StagedDisk {
    fn size(&self) -> u64 {
        self.size
    }

    fn read(&self, at: Position, buffer: &mut [u8]) -> Result<()> {
        buffer.fill(0);
        self.holders.read(&self.recipe, at.extent(blocks_in(buffer.len() as u64)), buffer)
    }

    fn next_data(&self, from: Position) -> Result<Option<Extent>> {
        let end = Position(blocks_in(self.size));
        Ok((from < end)
            .then(|| self.recipe.within((from..end).into()).next())
            .flatten()
            .map(|run| run.extent()))
    }

    /// It has no one file to stamp. The uuid that it gives is the proof.
    fn stamp(&self) -> Result<Stamp> {
        Ok(Stamp::default())
    }

    fn raw_file(&self) -> Option<&File> {
        None
    }
}
