//! What the library knows about each image, and the holdings that follow from it.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
};

use blockferry_common::{
    failure::Result,
    holding::{Holding, Holdings},
    ids::ImageId,
    image::Description,
    time::Timestamp,
};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{Folder, Library, Purpose, stored};
use crate::disk::{Form, Format, Stamp};

/// Ends the name of a record whose image is removed, though its files may not all be gone yet.
pub(super) const LEAVING: &str = ".leaving";

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Record {
    #[serde(flatten)]
    pub(crate) description: Description,
    /// When it was last added or delivered.
    pub(crate) added: Timestamp,
    pub(crate) files: Vec<ImageFile>,
    pub(crate) staging: Option<Staging>,
    pub(crate) pinned: bool,
    /// The site's `--on-available` command has accepted it.
    pub(crate) handed_over: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct ImageFile {
    /// Relative to the library if the library made the file, and only then may it delete it.
    pub(super) path: PathBuf,
    #[serde(flatten)]
    pub(super) form: Form,
    /// As it was when its content was last proved. None while it is being given its name.
    pub(super) stamp: Option<Stamp>,
    /// Reading it has shown that it no longer is the image.
    pub(super) spoiled: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Staging {
    pub(super) recipe: Uuid,
    /// The files that the recipe reads.
    pub(crate) needs: BTreeSet<Stored>,
    pub(super) spoiled: bool,
}

/// A file that holds blocks.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(crate) enum Stored {
    Image(ImageId),
    ClusterImage(Uuid),
}

impl ImageFile {
    pub(super) fn is_owned(&self) -> bool {
        self.path.is_relative()
    }
}

impl Record {
    pub(crate) fn needs(&self, file: Stored) -> bool {
        self.staging.as_ref().is_some_and(|staging| staging.needs.contains(&file))
    }
}

/// Every record, and what each amounts to with the files as they are now.
pub(crate) struct Inventory {
    pub(crate) records: BTreeMap<ImageId, Record>,
    pub(crate) holdings: Holdings,
}

impl Library {
    pub(crate) fn record(&self, image: ImageId) -> Result<Option<Record>> {
        stored::read_json(&self.record_path(image))
    }

    /// Whether there is anything of the image to remove, be it only part of a transfer.
    pub(crate) fn has_trace_of(&self, image: ImageId) -> Result<bool> {
        Ok(self.record(image)?.is_some()
            || self.leaving_path(image).exists()
            || self.path(Folder::Incoming, image).exists())
    }

    pub(super) fn record_path(&self, image: ImageId) -> PathBuf {
        self.path(Folder::Records, format!("{image}.json"))
    }

    pub(super) fn leaving_path(&self, image: ImageId) -> PathBuf {
        self.path(Folder::Records, format!("{image}{LEAVING}"))
    }

    pub(crate) fn inventory(&self) -> Result<Inventory> {
        let mut inventory = Inventory { records: BTreeMap::new(), holdings: Holdings::new() };
        for image in self.list(Folder::Records, ".json")? {
            if let Some(record) = self.record(image)? {
                inventory.holdings.insert(image, self.holding_of(&record)?);
                inventory.records.insert(image, record);
            }
        }
        Ok(inventory)
    }

    /// An image's record and holding while no change is under way. Halfway through its publication, a file
    /// looks suspect.
    pub(crate) fn settled(&self, image: ImageId) -> Result<Option<(Record, Holding)>> {
        let _settled = self.lock_shared(Purpose::Records)?;
        let Some(record) = self.record(image)? else { return Ok(None) };
        let holding = self.holding_of(&record)?;
        Ok(Some((record, holding)))
    }

    pub(crate) fn holding(&self, image: ImageId) -> Result<Option<Holding>> {
        Ok(self.settled(image)?.map(|(_, holding)| holding))
    }

    pub(crate) fn holding_of(&self, record: &Record) -> Result<Holding> {
        if let Some(file) = self.sound_file(record) {
            return Ok(Holding::Available { path: self.locate(file).display().to_string() });
        }
        let Some(staging) = record.staging.as_ref().filter(|staging| !staging.spoiled) else {
            return Ok(Holding::Suspect);
        };
        for &needed in &staging.needs {
            let sound = match needed {
                Stored::Image(image) => {
                    self.record(image)?.is_some_and(|record| self.sound_file(&record).is_some())
                }
                Stored::ClusterImage(id) => self.path(Folder::Clusters, id).exists(),
            };
            if !sound {
                return Ok(Holding::Suspect);
            }
        }
        Ok(Holding::Staged)
    }

    pub(super) fn sound_file<'a>(&self, record: &'a Record) -> Option<&'a ImageFile> {
        // A raw file is the quickest to read, and the only kind that can share its storage.
        let raw_first = [true, false]
            .map(|raw| record.files.iter().filter(move |file| (file.form.format == Format::Raw) == raw));
        raw_first.into_iter().flatten().find(|file| self.is_sound(file))
    }

    pub(super) fn is_sound(&self, file: &ImageFile) -> bool {
        !file.spoiled
            && file.stamp.is_some()
            && file.stamp == Stamp::of(&self.locate(file)).and_then(|own| own.and(&file.form.parts))
    }

    /// Whether nothing but the file's owner, mode or links seem to have changed since it was proved.
    pub(super) fn is_merely_touched(&self, file: &ImageFile) -> bool {
        let now = Stamp::of(&self.locate(file)).and_then(|own| own.and(&file.form.parts));
        !file.spoiled && file.stamp.zip(now).is_some_and(|(then, now)| now.shows_no_write_since(then))
    }

    pub(super) fn has_own_file(&self, record: &Record) -> bool {
        record.files.iter().any(|file| file.is_owned() && self.is_sound(file))
    }

    /// A file that a hypervisor can use for the image, raw if there is a choice.
    pub(crate) fn usable_file(&self, image: ImageId) -> Result<Option<(PathBuf, Format)>> {
        let record = self.record(image)?;
        Ok(record
            .as_ref()
            .and_then(|record| self.sound_file(record))
            .map(|file| (self.locate(file), file.form.format)))
    }

    /// Whether `file`, or a file under it, is at this canonical path.
    pub(crate) fn reads(&self, file: &ImageFile, path: &Path) -> bool {
        let is_path = |read: &PathBuf| read == path || read.canonicalize().is_ok_and(|read| read == path);
        is_path(&self.locate(file)) || file.form.parts.iter().any(is_path)
    }

    /// Whether a file of `record` reads one that the library made for `base`.
    pub(crate) fn is_backed_by(&self, record: &Record, base: &Record) -> bool {
        let mut overlays = record.files.iter().filter(|file| !file.spoiled && !file.form.parts.is_empty());
        let made = || base.files.iter().filter(|file| file.is_owned());
        overlays.any(|overlay| made().any(|file| self.reads(overlay, &self.locate(file))))
    }

    /// Whether a staged image lacks only files that may come back, as those on a mount that is away do.
    pub(crate) fn waits_for_a_file(
        &self,
        record: &Record,
        records: &BTreeMap<ImageId, Record>,
        leaving: &BTreeSet<ImageId>,
    ) -> bool {
        let staging =
            record.staging.iter().filter(|staging| !staging.spoiled && self.sound_file(record).is_none());
        let is_away = |file: &ImageFile| !file.is_owned() && !file.spoiled && !self.locate(file).exists();
        let may_return: Vec<_> = staging
            .flat_map(|staging| &staging.needs)
            .filter_map(|needed| match needed {
                Stored::Image(holder) => match records.get(holder) {
                    Some(held) if self.sound_file(held).is_some() => None,
                    held => Some(
                        !leaving.contains(holder) && held.is_some_and(|held| held.files.iter().any(is_away)),
                    ),
                },
                Stored::ClusterImage(_) => None,
            })
            .collect();
        !may_return.is_empty() && !may_return.contains(&false)
    }

    pub(crate) fn locate(&self, file: &ImageFile) -> PathBuf {
        self.root.join(&file.path)
    }
}
