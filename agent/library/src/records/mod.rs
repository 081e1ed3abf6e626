//! What the library knows about each image, and the holdings that follow from it.

mod cache;
mod editor;
mod files;
mod needs;
mod record;

use std::{
    collections::{BTreeMap, BTreeSet},
    path::PathBuf,
    sync::Arc,
};

use blockferry_disk::Format;
use blockferry_model::{
    failure::{Failure, Result},
    holding::{Holding, Holdings},
    ids::ImageId,
};
pub(crate) use cache::Cache;
pub(crate) use editor::Editor;
pub use files::Files;
pub(crate) use files::Sight;
pub use needs::Needs;
pub(crate) use record::directory_of;
pub use record::{ImageFile, Recipe, Record, Staging, Stored};
use uuid::Uuid;

use crate::{
    directory::{Directory, Folder, stored, stored::Unread},
    locks::{Locks, Purpose},
    manifest::Manifests,
};

/// Ends the name of a record whose image is removed, though its files may not all be gone yet.
pub(crate) const LEAVING: &str = ".leaving";

/// Every record, and what each amounts to with the files as they are now.
#[derive(Default)]
pub struct Inventory {
    pub records: BTreeMap<ImageId, Arc<Record>>,
    /// An image whose record cannot be read is suspect.
    pub holdings: Holdings,
    pub unreadable: BTreeMap<ImageId, Failure>,
}

impl Inventory {
    /// Those that the records name.
    pub(crate) fn recipes(&self) -> BTreeSet<Uuid> {
        self.records.values().filter_map(|record| Some(record.staging.as_ref()?.recipe)).collect()
    }
}

/// Reads records, and says what each amounts to with the files as they are now.
pub struct Records {
    pub(crate) directory: Arc<Directory>,
    pub(crate) locks: Arc<Locks>,
    pub(crate) manifests: Arc<Manifests>,
    pub(crate) files: Arc<Files>,
    pub(crate) cache: Cache,
}

impl Records {
    pub fn get(&self, image: ImageId) -> Result<Option<Record>> {
        Ok(stored::read_json(&self.path(image))?)
    }

    /// Whether there is anything of the image to remove, be it only part of a transfer.
    pub fn has_trace_of(&self, image: ImageId) -> Result<bool> {
        Ok(self.get(image)?.is_some()
            || self.leaving_path(image).exists()
            || self.directory.path(Folder::Incoming, image).exists())
    }

    pub(crate) fn path(&self, image: ImageId) -> PathBuf {
        self.directory.path(Folder::Records, format!("{image}.json"))
    }

    pub(crate) fn leaving_path(&self, image: ImageId) -> PathBuf {
        self.directory.path(Folder::Records, format!("{image}{LEAVING}"))
    }

    /// A record that cannot be read costs its own image, and no other.
    pub fn inventory(&self) -> Result<Inventory> {
        let mut inventory = Inventory::default();
        for (image, read) in self.cache.read_all(&self.directory.folder(Folder::Records))? {
            match read {
                Ok(record) => drop(inventory.records.insert(image, record)),
                Err(Unread::Newer(failure)) => return Err(failure),
                Err(Unread::Failed(failure)) => {
                    self.directory.warn_once(format!("image {image} has no status: {failure}"));
                    inventory.holdings.insert(image, Holding::Suspect);
                    inventory.unreadable.insert(image, failure);
                }
            }
        }
        let files = inventory
            .records
            .iter()
            .filter_map(|(&image, record)| Some((image, self.files.sound_file(record)?)));
        let available = BTreeMap::from_iter(files);
        for (image, record) in &inventory.records {
            let holding = self.holding_with(record, available.get(image).copied(), |needed| {
                available.contains_key(&needed)
            });
            inventory.holdings.insert(*image, holding);
        }
        Ok(inventory)
    }

    /// An image's record and holding while no change is under way. Halfway through its publication, a file
    /// looks suspect.
    pub fn settled(&self, image: ImageId) -> Result<Option<(Record, Holding)>> {
        let _settled = self.locks.shared(Purpose::Records)?;
        let Some(record) = self.get(image)? else { return Ok(None) };
        let holding = self.holding_of(&record);
        Ok(Some((record, holding)))
    }

    pub fn holding(&self, image: ImageId) -> Result<Option<Holding>> {
        Ok(self.settled(image)?.map(|(_, holding)| holding))
    }

    pub fn holding_of(&self, record: &Record) -> Holding {
        self.holding_with(record, self.files.sound_file(record), |needed| self.is_available(needed))
    }

    fn holding_with(
        &self,
        record: &Record,
        sound_file: Option<&ImageFile>,
        is_available: impl Fn(ImageId) -> bool,
    ) -> Holding {
        if let Some(file) = sound_file {
            return Holding::Available { path: self.files.locate(file).display().to_string() };
        }
        let is_there = |needed: &Stored| match *needed {
            Stored::Image(image) => is_available(image),
            Stored::ClusterImage(id) => self.directory.path(Folder::Clusters, id).exists(),
        };
        match &record.staging {
            Some(staging) if !staging.spoiled && staging.needs.iter().all(is_there) => Holding::Staged,
            _ => Holding::Suspect,
        }
    }

    pub(crate) fn is_available(&self, image: ImageId) -> bool {
        self.get(image).ok().flatten().is_some_and(|record| self.files.sound_file(&record).is_some())
    }

    /// A file that a hypervisor can use for the image, raw if there is a choice.
    pub fn usable_file(&self, image: ImageId) -> Result<Option<(PathBuf, Format)>> {
        let record = self.get(image)?;
        Ok(record
            .as_ref()
            .and_then(|record| self.files.sound_file(record))
            .map(|file| (self.files.locate(file), file.form.format)))
    }
}
