//! What the library knows about each image, and the holdings that follow from it.

use std::{
    collections::{BTreeMap, BTreeSet},
    path::{Path, PathBuf},
};

use blockferry_model::{
    failure::{Failure, Result},
    holding::{Holding, Holdings},
    ids::ImageId,
    image::Description,
    time::Timestamp,
};
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::{
    Folder, Library, Purpose,
    sight::directory_of,
    stored::{self, Unread},
};
use crate::{
    disk::{Form, Format, Stamp},
    file::{Writers, stored_path},
};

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
    /// It is empty, and was last added with no declared format, as a failed build would have it.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub(crate) unmeant: bool,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct ImageFile {
    /// Relative to the library if the library made the file, and only then may it delete it.
    #[serde(with = "stored_path")]
    pub(super) path: PathBuf,
    #[serde(flatten)]
    pub(super) form: Form,
    /// As it was when its content was last proved. None while it is being given its name.
    pub(super) stamp: Option<Stamp>,
    /// Reading it has shown that it no longer is the image.
    pub(super) spoiled: bool,
    /// The inode of its directory, which tells a file that was deleted from one whose mount is away.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) directory: Option<u64>,
    /// Nothing could write to it while its content was last proved, so its stamp shows any write since.
    #[serde(default)]
    pub(super) at_rest: bool,
    /// As [`Stamp::writes_to`] gave it for the file and its parts, if it has any.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub(super) writes: Option<u64>,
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
    /// For a file that has just been read at `place`.
    pub(super) fn proved(path: PathBuf, place: &Path, form: Form, stamp: Stamp, writers: &Writers) -> Self {
        let (directory, writes) = (directory_of(place), Stamp::writes_to(place, &form.parts));
        Self {
            path,
            form,
            stamp: Some(stamp),
            spoiled: false,
            directory,
            at_rest: writers.are_ruled_out(),
            writes,
        }
    }

    pub(crate) fn is_owned(&self) -> bool {
        self.path.is_relative()
    }
}

impl Record {
    pub(crate) fn needs(&self, file: Stored) -> bool {
        self.staging.as_ref().is_some_and(|staging| staging.needs.contains(&file))
    }
}

/// Every record, and what each amounts to with the files as they are now.
#[derive(Default)]
pub(crate) struct Inventory {
    pub(crate) records: BTreeMap<ImageId, Record>,
    /// An image whose record cannot be read is suspect.
    pub(crate) holdings: Holdings,
    pub(crate) unreadable: BTreeMap<ImageId, Failure>,
}

impl Inventory {
    /// Those that the records name.
    pub(super) fn recipes(&self) -> BTreeSet<Uuid> {
        self.records.values().filter_map(|record| Some(record.staging.as_ref()?.recipe)).collect()
    }
}

impl Library {
    pub(crate) fn record(&self, image: ImageId) -> Result<Option<Record>> {
        Ok(stored::read_json(&self.record_path(image))?)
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

    /// A record that cannot be read costs its own image, and no other.
    pub(crate) fn inventory(&self) -> Result<Inventory> {
        let mut inventory = Inventory::default();
        for image in self.list(Folder::Records, ".json")? {
            match stored::read_json(&self.record_path(image)) {
                Ok(None) => {}
                Ok(Some(record)) => {
                    inventory.holdings.insert(image, self.holding_of(&record));
                    inventory.records.insert(image, record);
                }
                Err(Unread::Newer(failure)) => return Err(failure),
                Err(Unread::Failed(failure)) => {
                    self.warn_once(format!("image {image} has no status: {failure}"));
                    inventory.holdings.insert(image, Holding::Suspect);
                    inventory.unreadable.insert(image, failure);
                }
            }
        }
        Ok(inventory)
    }

    /// An image's record and holding while no change is under way. Halfway through its publication, a file
    /// looks suspect.
    pub(crate) fn settled(&self, image: ImageId) -> Result<Option<(Record, Holding)>> {
        let _settled = self.lock_shared(Purpose::Records)?;
        let Some(record) = self.record(image)? else { return Ok(None) };
        let holding = self.holding_of(&record);
        Ok(Some((record, holding)))
    }

    pub(crate) fn holding(&self, image: ImageId) -> Result<Option<Holding>> {
        Ok(self.settled(image)?.map(|(_, holding)| holding))
    }

    pub(crate) fn holding_of(&self, record: &Record) -> Holding {
        if let Some(file) = self.sound_file(record) {
            return Holding::Available { path: self.locate(file).display().to_string() };
        }
        let is_there = |needed: &Stored| match *needed {
            Stored::Image(image) => self.is_available(image),
            Stored::ClusterImage(id) => self.path(Folder::Clusters, id).exists(),
        };
        match &record.staging {
            Some(staging) if !staging.spoiled && staging.needs.iter().all(is_there) => Holding::Staged,
            _ => Holding::Suspect,
        }
    }

    pub(super) fn is_available(&self, image: ImageId) -> bool {
        self.record(image).ok().flatten().is_some_and(|record| self.sound_file(&record).is_some())
    }

    pub(super) fn sound_file<'a>(&self, record: &'a Record) -> Option<&'a ImageFile> {
        // A raw file is the quickest to read, and the only kind that can share its storage.
        let raw_first = [true, false]
            .map(|raw| record.files.iter().filter(move |file| (file.form.format == Format::Raw) == raw));
        raw_first.into_iter().flatten().find(|file| self.is_sound(file))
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

    pub(crate) fn locate(&self, file: &ImageFile) -> PathBuf {
        self.root.join(&file.path)
    }
}
