//! Opens holders, and leases them so that nothing removes them while they are read.

use std::sync::Arc;

use blockferry_disk::Form;
use blockferry_model::{
    failure::{OnFile, Result},
    holding::Holding,
    ids::ImageId,
    runs::Runs,
};

use super::{Gathered, Holders, open_file::OpenFile};
use crate::{
    directory::{Directory, Folder, stored},
    locks::{Lock, Locks, Purpose},
    records::{Files, Record, Records, Stored},
};

pub struct Lender {
    pub(crate) directory: Arc<Directory>,
    pub(crate) locks: Arc<Locks>,
    pub(crate) files: Arc<Files>,
    pub(crate) records: Arc<Records>,
}

impl Lender {
    /// Leases these images, and opens the files that their blocks lie in.
    ///
    /// A read of a user's file is given up if it hangs, which costs each read a change of thread.
    pub fn open(&self, images: impl IntoIterator<Item = ImageId>) -> Result<Holders> {
        self.add_all(Holders::default(), images)
    }

    /// Opens the holders that these runs read.
    pub fn gather(&self, runs: &Runs) -> Result<Gathered> {
        self.open(runs.files())?.gather(runs)
    }

    /// The same, but reads have no deadline, which makes them faster. A source writes nothing, so it can leave a
    /// thread that hangs behind. It must watch for that itself, with [`blockferry_disk::file::hang`].
    pub fn gather_for_sending(&self, runs: &Runs) -> Result<Gathered> {
        self.open_for_sending(runs.files())?.gather(runs)
    }

    /// Opens images as [`Self::gather_for_sending`] does.
    pub fn open_for_sending(&self, images: impl IntoIterator<Item = ImageId>) -> Result<Holders> {
        self.add_all(Holders { watched: true, ..Holders::default() }, images)
    }

    fn add_all(&self, mut holders: Holders, images: impl IntoIterator<Item = ImageId>) -> Result<Holders> {
        let removal = self.locks.shared(Purpose::Removal)?;
        images.into_iter().try_for_each(|image| self.add(&mut holders, image, &removal)).map(|()| holders)
    }

    /// Opens one more. The removal lock must be held, shared or not.
    pub fn add(&self, holders: &mut Holders, image: ImageId, removal: &Lock) -> Result<()> {
        if holders.has(image) {
            return Ok(());
        }
        let record = self.records.get(image)?.ok_or_else(|| self.directory.not_held(image))?;
        let available = matches!(self.records.holding_of(&record), Holding::Available { .. });
        let Some(staging) = record.staging.as_ref().filter(|_| !available) else {
            return self.add_file(holders, image, &record, removal);
        };
        for &needed in &staging.needs {
            match needed {
                _ if holders.files.contains_key(&needed) => {}
                Stored::Image(other) => {
                    let record = self.records.get(other)?.ok_or_else(|| self.directory.not_held(other))?;
                    self.add_file(holders, other, &record, removal)?;
                }
                Stored::ClusterImage(id) => {
                    let file = OpenFile::new(
                        self.directory.path(Folder::Clusters, id),
                        Form::default(),
                        None,
                        false,
                    )?;
                    holders.files.insert(needed, file.into());
                    self.lease(holders, needed, removal)?;
                }
            }
        }
        let path = self.directory.path(Folder::Recipes, staging.recipe);
        let recipe = stored::read_packed(&path)?.ok_or(std::io::ErrorKind::NotFound).on("read", &path)?;
        self.lease(holders, Stored::Image(image), removal)?;
        holders.recipes.insert(image, (staging.recipe, Arc::new(recipe)));
        Ok(())
    }

    fn add_file(&self, holders: &mut Holders, image: ImageId, record: &Record, removal: &Lock) -> Result<()> {
        let file = self
            .files
            .sound_file(record)
            .or(record.files.first())
            .ok_or_else(|| self.directory.not_held(image))?;
        let wary = !file.is_owned() && !holders.watched;
        let opened = OpenFile::new(self.files.locate(file), file.form.clone(), file.stamp, wary)?;
        self.lease(holders, Stored::Image(image), removal)?;
        holders.files.insert(Stored::Image(image), opened.into());
        Ok(())
    }

    fn lease(&self, holders: &mut Holders, file: Stored, removal: &Lock) -> Result<()> {
        if holders.lease_on_everything.is_none() {
            let path = match file {
                Stored::Image(image) => self.directory.path(Folder::Manifests, image),
                Stored::ClusterImage(id) => self.directory.path(Folder::Clusters, id),
            };
            match self.locks.lease_under(&path, removal) {
                Some(lease) => holders.leases.push(lease.into()),
                None => holders.lease_on_everything = Some(self.locks.shared(Purpose::Everything)?.into()),
            }
        }
        Ok(())
    }
}
