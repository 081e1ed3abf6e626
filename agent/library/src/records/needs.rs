//! Which images cannot do without which.

use std::{
    collections::BTreeSet,
    path::{Path, PathBuf},
    sync::Arc,
};

use blockferry_disk::file;
use blockferry_host::durable::parent;
use blockferry_model::{failure::Result, ids::ImageId};
use uuid::Uuid;

use crate::{
    directory::{Directory, Folder, stored},
    records::{Files, ImageFile, Inventory, Recipe, Record, Sight, Stored},
};

/// Tells what an image reads besides its own file.
pub struct Needs {
    pub(crate) directory: Arc<Directory>,
    pub(crate) files: Arc<Files>,
}

impl Needs {
    /// Whether `file`, or a file under it, is at this canonical path.
    pub fn reads(&self, file: &ImageFile, path: &Path) -> bool {
        let target = |read: PathBuf| file::in_time(parent(&read.clone()), move || read.canonicalize());
        let is_path = |read: &PathBuf| read == path || target(read.clone()).is_ok_and(|read| read == path);
        is_path(&self.files.locate(file)) || file.form.parts.iter().any(is_path)
    }

    /// Whether a file of `record` reads one that the library made for `base`.
    pub fn is_backed_by(&self, record: &Record, base: &Record) -> bool {
        let mut overlays = record.files.iter().filter(|file| !file.spoiled && !file.form.parts.is_empty());
        let made = || base.files.iter().filter(|file| file.is_owned()).map(|file| self.files.locate(file));
        // The directory of the library's images may be a link.
        overlays.any(|overlay| made().any(|path| self.reads(overlay, &path.canonicalize().unwrap_or(path))))
    }

    /// Whether a suspect image is staged, and lacks only what may come back: a file on a mount that is away, or one
    /// that could not be read. A file that is gone is given up with its image, if that is `leaving`.
    pub fn may_recover(&self, record: &Record, inventory: &Inventory, leaving: &BTreeSet<ImageId>) -> bool {
        let Some(staging) = record.staging.as_ref().filter(|staging| !staging.spoiled) else { return false };
        let may_return = |holder: &ImageId, file: &ImageFile| match self.files.look_at(file) {
            Sight::Gone => !file.is_owned() && !leaving.contains(holder),
            _ => !file.spoiled,
        };
        staging.needs.iter().all(|needed| match needed {
            Stored::Image(holder) => match inventory.records.get(holder) {
                Some(held) => held.files.iter().any(|file| may_return(holder, file)),
                None => inventory.unreadable.contains_key(holder),
            },
            Stored::ClusterImage(_) => true,
        })
    }

    /// What the images whose records cannot be read may need. One that is staged needs what a recipe of no other
    /// record reads. One that was added in place may be an overlay on any of the library's own files.
    pub fn of_unreadable(&self, inventory: &Inventory) -> Result<BTreeSet<Stored>> {
        if inventory.unreadable.is_empty() {
            return Ok(BTreeSet::new());
        }
        let (named, mut unnamed) = (inventory.recipes(), self.directory.list::<Uuid>(Folder::Recipes, "")?);
        unnamed.retain(|id| !named.contains(id));
        let mut needs = BTreeSet::new();
        for id in &unnamed {
            needs.extend(
                stored::read_packed(&self.directory.path(Folder::Recipes, id))?
                    .iter()
                    .flat_map(Recipe::files),
            );
        }
        let undelivered =
            inventory.unreadable.keys().filter(|&&image| !self.directory.image_path(image).exists());
        if undelivered.count() > unnamed.len() {
            let made =
                inventory.records.iter().filter(|(_, record)| record.files.iter().any(ImageFile::is_owned));
            needs.extend(made.map(|(&image, _)| Stored::Image(image)));
        }
        Ok(needs)
    }

    /// Whether any image that has not been set aside may be staged on this one.
    pub(crate) fn is_needed(&self, image: ImageId, inventory: &Inventory) -> Result<bool> {
        let mut stagings = inventory.records.values().filter_map(|record| record.staging.as_ref());
        Ok(stagings.any(|staging| !staging.spoiled && staging.needs.contains(&Stored::Image(image)))
            || self.of_unreadable(inventory)?.contains(&Stored::Image(image)))
    }
}
