//! Deletes what nothing needs: what crashes left, abandoned transfers, and unused cluster images.

use std::{
    collections::{BTreeMap, HashSet},
    fs::{self, File},
    os::unix::fs::PermissionsExt,
    path::Path,
    time::Duration,
};

use blockferry_common::{
    block::{Position, blocks_in},
    durable,
    failure::Result,
    ids::ImageId,
};
use rangemap::RangeSet;
use uuid::Uuid;

use super::{
    Folder, Library, Lock, Purpose, Recipe, Record, Stored,
    cluster_image::Slots,
    incoming::{IMAGE, SLOTS, punch_hole},
    record::LEAVING,
    records::Records,
    stored,
};

/// How long a transfer that nobody goes on with is kept, unless a daemon is told otherwise.
pub(crate) const KEEP_PARTIAL: Duration = Duration::from_secs(24 * 60 * 60);

impl Library {
    /// Sweeps, unless holders are being opened or removed just now. Only a daemon gives `keep_partial`.
    pub(crate) fn sweep(&self, keep_partial: Option<Duration>) -> Result<()> {
        self.lock_if_free(Purpose::Removal)?
            .map_or(Ok(()), |removal| self.sweep_under(keep_partial, &removal))
    }

    pub(crate) fn sweep_under(&self, keep_partial: Option<Duration>, _removal: &Lock) -> Result<()> {
        let served = self.is_served()?;
        let keep_partial = keep_partial.unwrap_or(if served { Duration::MAX } else { KEEP_PARTIAL });
        let records = self.records()?;
        let held = self.settle_records(&records)?;
        // Listed before the transfers are, since a transfer names its cluster image before it makes it.
        let cluster_images = self.list::<Uuid>(Folder::Clusters, "")?;
        let filling = self.sweep_incoming(&held, keep_partial)?;
        for id in cluster_images {
            let path = self.path(Folder::Clusters, id);
            let needed =
                filling.contains(&id) || held.values().any(|record| record.needs(Stored::ClusterImage(id)));
            if !needed && !Lock::is_taken(&path)? {
                durable::remove("sweep.cluster-image", &path)?;
            }
        }
        let recipes: HashSet<_> =
            held.values().filter_map(|record| Some(record.staging.as_ref()?.recipe)).collect();
        for id in self.list::<Uuid>(Folder::Recipes, "")?.into_iter().filter(|id| !recipes.contains(id)) {
            durable::remove("sweep.recipe", &self.path(Folder::Recipes, id))?;
        }
        for image in self.list(Folder::Manifests, "")?.into_iter().filter(|image| !held.contains_key(image)) {
            durable::remove("sweep.manifest", &self.manifest_path(image))?;
        }
        // Removal must work with no byte free, and a stale origin is never believed.
        if let Err(failure) = self.sweep_origins(&held, &records) {
            tracing::debug!("cannot forget where removed images came from: {failure}");
        }
        let folders = [Folder::Records, Folder::Manifests, Folder::Images, Folder::Recipes];
        folders.into_iter().try_for_each(|folder| durable::sweep_temporaries(&self.folder(folder)))?;
        durable::sweep_temporaries(&self.root)
    }

    /// Finishes removals and undoes publications that a crash cut short. Returns the records that remain.
    fn settle_records(&self, records: &Records) -> Result<BTreeMap<ImageId, Record>> {
        let mut held = BTreeMap::new();
        for image in self.list(Folder::Records, LEAVING)? {
            records.finish_leaving(image)?;
        }
        for image in self.list(Folder::Records, ".json")? {
            let Some(mut record) = self.record(image)? else { continue };
            let never_named =
                |file: &super::record::ImageFile| file.stamp.is_none() && !self.locate(file).exists();
            if record.files.iter().any(never_named) {
                records.withdraw(image, record, never_named)?;
                let Some(remaining) = self.record(image)? else { continue };
                record = remaining;
            }
            held.insert(image, record);
        }
        Ok(held)
    }

    /// Discards transfers that are finished or abandoned. Returns the cluster images that the others fill.
    fn sweep_incoming(
        &self,
        held: &BTreeMap<ImageId, Record>,
        keep_partial: Duration,
    ) -> Result<HashSet<Uuid>> {
        let mut filling = HashSet::new();
        for image in self.list(Folder::Incoming, "")? {
            let directory = self.path(Folder::Incoming, image);
            let cluster_image = Slots::read(&directory.join(SLOTS))?.map(|slots| slots.cluster_image);
            let record = held.get(&image);
            let published = |id: &Uuid| record.is_some_and(|record| record.needs(Stored::ClusterImage(*id)));
            let unpublished =
                cluster_image.filter(|id| !published(id)).map(|id| self.path(Folder::Clusters, id));
            let fresh = |path: &Path| age(path).is_some_and(|age| age < keep_partial);
            let wanted = (fresh(&directory.join(IMAGE)) || unpublished.as_deref().is_some_and(fresh))
                && record.is_none_or(|record| self.sound_file(record).is_none());
            match if wanted { None } else { self.incoming(image)? } {
                Some(incoming) => incoming.discard()?,
                None => filling.extend(cluster_image),
            }
        }
        Ok(filling)
    }

    /// Frees the blocks of a cluster image that no recipe reads, unless something is reading it now.
    pub(crate) fn trim(&self, cluster_image: Uuid, _removal: &Lock) -> Result<()> {
        let (path, name) = (self.path(Folder::Clusters, cluster_image), Stored::ClusterImage(cluster_image));
        let _records = self.records()?;
        if !path.exists() || Lock::is_taken(&path)? {
            return Ok(());
        }
        let mut used = RangeSet::new();
        let stagings = self.inventory()?.records.into_values().filter_map(|record| record.staging);
        for staging in stagings.filter(|staging| staging.needs.contains(&name)) {
            let recipe = stored::read_packed::<Recipe>(&self.path(Folder::Recipes, staging.recipe));
            let Ok(Some(recipe)) = recipe else { return Ok(()) };
            let runs = recipe.iter().filter(|run| run.from.file == name);
            used.extend(runs.map(|run| run.from.position.extent(run.distinct()).range()));
        }
        let trim = || {
            let metadata = path.metadata()?;
            fs::set_permissions(&path, PermissionsExt::from_mode(metadata.permissions().mode() | 0o200))?;
            let file = File::options().write(true).open(&path)?;
            file.set_permissions(metadata.permissions())?;
            used.gaps(&(Position(0)..Position(blocks_in(metadata.len()))))
                .try_for_each(|gap| punch_hole(&file, gap.into()))
        };
        if let Err(error) = trim() {
            tracing::debug!("cannot free the unused part of {}: {error}", path.display());
        }
        Ok(())
    }
}

fn age(path: &Path) -> Option<Duration> {
    Some(path.metadata().ok()?.modified().ok()?.elapsed().unwrap_or_default())
}
