//! Deletes what nothing needs: what crashes left, abandoned transfers, and unused cluster images.

use std::{
    collections::{BTreeMap, HashSet},
    fs::{self, File},
    io,
    os::unix::fs::PermissionsExt,
    path::Path,
    sync::Arc,
    time::{Duration, Instant},
};

use blockferry_disk::{Stamp, punch_hole};
use blockferry_host::durable;
use blockferry_model::{
    block::{Position, blocks_in},
    failure::Result,
    ids::ImageId,
};
use rangemap::RangeSet;
use uuid::Uuid;

use crate::{
    added_paths::AddedPaths,
    directory::{Directory, Folder, stored},
    locks::{Lock, Locks, Purpose},
    manifest::Manifests,
    partials::{IMAGE, Partials, SLOTS, Slots, sweep_downloads},
    patches::Patches,
    records::{Editor, Files, ImageFile, Inventory, LEAVING, Recipe, Record, Records, Sight, Stored},
};

/// How long a transfer that nobody goes on with is kept, unless a daemon is told otherwise.
pub const KEEP_PARTIAL: Duration = Duration::from_secs(24 * 60 * 60);

const SWEEP_EVERY: Duration = Duration::from_secs(30);

/// Deletes what nothing needs.
pub struct Sweeper {
    pub(crate) directory: Arc<Directory>,
    pub(crate) locks: Arc<Locks>,
    pub(crate) manifests: Arc<Manifests>,
    pub(crate) files: Arc<Files>,
    pub(crate) records: Arc<Records>,
    pub(crate) partials: Arc<Partials>,
    pub(crate) added_paths: Arc<AddedPaths>,
    pub(crate) patches: Arc<Patches>,
}

/// What a daemon remembers of its last sweep.
#[derive(Default)]
pub struct Swept(Option<(Instant, Vec<Stamp>)>);

impl Sweeper {
    /// Sweeps if a file has come or gone since the last time. What only time makes sweepable, such as the temporary
    /// file of a process that has since died, waits for half a minute at most.
    pub fn sweep_if_due(&self, keep_partial: Duration, last: &mut Swept) -> Result<()> {
        let stamps = self.folder_stamps();
        let is_fresh = |(at, then): &(Instant, _)| {
            at.elapsed() < SWEEP_EVERY.min(keep_partial) && Some(then) == stamps.as_ref()
        };
        if last.0.as_ref().is_some_and(is_fresh) || !self.directory.is_writable() {
            return Ok(());
        }
        let Some(removal) = self.locks.if_free(Purpose::Removal)? else { return Ok(()) };
        self.sweep_under(Some(keep_partial), &removal)?;
        last.0 = stamps.map(|stamps| (Instant::now(), stamps));
        Ok(())
    }

    /// None if they would not show every change.
    fn folder_stamps(&self) -> Option<Vec<Stamp>> {
        use Folder::{Clusters, Images, Incoming, Manifests, Recipes, Records};
        let folders = [Records, Manifests, Images, Clusters, Recipes, Incoming]
            .map(|folder| self.directory.folder(folder));
        let stamp =
            |path: &Path| Some(Stamp::from(&path.metadata().ok()?)).filter(|stamp| stamp.is_settled());
        folders.iter().map(AsRef::as_ref).chain([self.directory.root()]).map(stamp).collect()
    }

    /// Sweeps, unless holders are being opened or removed just now.
    pub fn sweep(&self) -> Result<()> {
        if !self.directory.is_writable() {
            return Ok(());
        }
        self.locks.if_free(Purpose::Removal)?.map_or(Ok(()), |removal| self.sweep_under(None, &removal))
    }

    /// Only a daemon gives `keep_partial`.
    pub fn sweep_under(&self, keep_partial: Option<Duration>, removal: &Lock) -> Result<()> {
        let served = self.locks.is_served()?;
        let keep_partial = keep_partial.unwrap_or(if served { Duration::MAX } else { KEEP_PARTIAL });
        let records = self.records.edit()?;
        let inventory = self.settle_records(&records)?;
        let held = &inventory.records;
        // A record that cannot be read may name any cluster image or recipe.
        let all_known = inventory.unreadable.is_empty();
        // Listed before the transfers are, since a transfer names its cluster image before it makes it.
        let cluster_images = self.directory.list::<Uuid>(Folder::Clusters, "")?;
        let filling = self.sweep_incoming(held, keep_partial)?;
        for id in cluster_images.into_iter().filter(|_| all_known) {
            let path = self.directory.path(Folder::Clusters, id);
            let needed = filling.as_ref().is_none_or(|filling| filling.contains(&id))
                || held.values().any(|record| record.needs(Stored::ClusterImage(id)));
            if !needed && !self.locks.is_read(&path)? {
                durable::remove("sweep.cluster-image", &path)?;
            }
        }
        let recipes = inventory.recipes();
        for id in self
            .directory
            .list::<Uuid>(Folder::Recipes, "")?
            .into_iter()
            .filter(|id| all_known && !recipes.contains(id))
        {
            durable::remove("sweep.recipe", &self.directory.path(Folder::Recipes, id))?;
        }
        for image in self
            .directory
            .list(Folder::Manifests, "")?
            .into_iter()
            .filter(|image| !inventory.holdings.contains_key(image))
        {
            durable::remove("sweep.manifest", &self.manifests.path(image))?;
        }
        // Removal must work with no byte free, and what is remembered of an image that has gone is never believed.
        if let Err(failure) = self.added_paths.sweep(held, &records) {
            tracing::debug!("cannot forget where removed images came from: {failure}");
        }
        if let Err(failure) = self.patches.sweep(|image| inventory.holdings.contains_key(&image)) {
            self.directory.warn_once(failure.message);
        }
        if let Err(failure) = self.locks.sweep_export_marks(removal) {
            self.directory.warn_once(failure.message);
        }
        if let Err(failure) = sweep_downloads(&self.partials.downloads(), keep_partial) {
            self.directory.warn_once(failure.message);
        }
        let folders = [Folder::Records, Folder::Manifests, Folder::Images, Folder::Recipes];
        let folders = folders.map(|folder| self.directory.folder(folder));
        for directory in folders.iter().map(AsRef::as_ref).chain([self.directory.root()]) {
            // One that is out of reach is swept when it is back.
            if let Err(failure) = durable::sweep_temporaries(directory) {
                self.directory.warn_once(failure.message);
            }
        }
        Ok(())
    }

    /// Finishes removals and undoes publications that a crash cut short. Returns what remains.
    fn settle_records(&self, records: &Editor) -> Result<Inventory> {
        let leaving: Vec<ImageId> = self.directory.list(Folder::Records, LEAVING)?;
        for failure in leaving.into_iter().filter_map(|image| records.finish_leaving(image).err()) {
            self.directory.warn_once(format!("cannot finish a removal: {failure}"));
        }
        let inventory = self.records.inventory()?;
        let never_named = |file: &ImageFile| file.stamp.is_none() && self.files.look_at(file) == Sight::Gone;
        let mut unfinished =
            inventory.records.iter().filter(|(_, record)| record.files.iter().any(never_named)).peekable();
        if unfinished.peek().is_none() {
            return Ok(inventory);
        }
        unfinished
            .try_for_each(|(&image, record)| records.withdraw(image, Record::clone(record), never_named))?;
        self.records.inventory()
    }

    /// Discards transfers that are finished or abandoned. Returns the cluster images that the others fill, if all
    /// are known.
    fn sweep_incoming(
        &self,
        held: &BTreeMap<ImageId, Arc<Record>>,
        keep_partial: Duration,
    ) -> Result<Option<HashSet<Uuid>>> {
        let (mut filling, mut all_known) = (HashSet::new(), true);
        for image in self.directory.list(Folder::Incoming, "")? {
            let directory = self.directory.path(Folder::Incoming, image);
            let cluster_image = match Slots::read(&directory.join(SLOTS)) {
                Ok(slots) => slots.map(|slots| slots.cluster_image),
                Err(failure) => {
                    self.directory.warn_once(format!("cannot tidy a transfer: {failure}"));
                    all_known = false;
                    continue;
                }
            };
            let record = held.get(&image);
            let published = |id: &Uuid| record.is_some_and(|record| record.needs(Stored::ClusterImage(*id)));
            let unpublished =
                cluster_image.filter(|id| !published(id)).map(|id| self.directory.path(Folder::Clusters, id));
            let fresh = |path: &Path| match path.metadata().and_then(|metadata| metadata.modified()) {
                Ok(modified) => modified.elapsed().unwrap_or_default() < keep_partial,
                // If the partial image is on a mount that is away, the age of the link to it decides.
                Err(error) => error.kind() != io::ErrorKind::NotFound || is_fresh_link(path, keep_partial),
            };
            let is_fresh = fresh(&directory.join(IMAGE)) || unpublished.as_deref().is_some_and(fresh);
            let wanted = (is_fresh || unpublished.is_some() && self.locks.is_exported(image)?)
                && record.is_none_or(|record| self.files.sound_file(record).is_none());
            match if wanted { None } else { self.partials.claim(image)? } {
                Some(incoming) => incoming.discard()?,
                None => filling.extend(cluster_image),
            }
        }
        Ok(all_known.then_some(filling))
    }

    /// Frees the blocks of a cluster image that no recipe reads, unless something is reading it now.
    pub fn trim(&self, cluster_image: Uuid, _removal: &Lock) -> Result<()> {
        let (path, name) =
            (self.directory.path(Folder::Clusters, cluster_image), Stored::ClusterImage(cluster_image));
        let _records = self.records.edit()?;
        let inventory = self.records.inventory()?;
        if !path.exists() || self.locks.is_read(&path)? || !inventory.unreadable.is_empty() {
            return Ok(());
        }
        let mut used = RangeSet::new();
        let stagings = inventory.records.values().filter_map(|record| record.staging.as_ref());
        for staging in stagings.filter(|staging| staging.needs.contains(&name)) {
            let recipe = stored::read_packed::<Recipe>(&self.directory.path(Folder::Recipes, staging.recipe));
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
                .try_for_each(|gap| punch_hole(&file, gap.start.offset()..gap.end.offset()))
        };
        if let Err(error) = trim() {
            tracing::debug!("cannot free the unused part of {}: {error}", path.display());
        }
        Ok(())
    }
}

fn is_fresh_link(path: &Path, keep_partial: Duration) -> bool {
    let made = path.symlink_metadata().and_then(|metadata| metadata.modified());
    made.is_ok_and(|made| made.elapsed().unwrap_or_default() < keep_partial)
}
