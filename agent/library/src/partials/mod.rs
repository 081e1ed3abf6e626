//! What a transfer has brought so far.

mod download;
mod slots;
mod target;

use std::{
    collections::BTreeSet,
    fs::{self, File},
    io,
    os::unix::fs::{MetadataExt, symlink},
    path::{Path, PathBuf},
    sync::Arc,
};

use blockferry_host::{durable, durable::absent_is_none, fault};
use blockferry_model::{
    block::{Position, blocks_in},
    failure::{OnFile, Result},
    ids::ImageId,
    manifest::Outline,
};
pub(crate) use download::sweep as sweep_downloads;
pub use download::{Edition, PartialDownload};
use rangemap::RangeSet;
pub(crate) use slots::Slots;
pub use target::Target;

use crate::{
    directory::{Directory, Folder},
    locks::Lock,
    records::{Needs, Records, Stored},
};

pub(crate) const IMAGE: &str = "image";
pub(crate) const SLOTS: &str = "slots";

/// The sole right to bring one image into a library.
#[derive(Clone)]
pub struct Incoming {
    pub(crate) directory: PathBuf,
    /// Where the partial image lies if it could not be renamed from that directory to its place.
    among_images: PathBuf,
    lock: Arc<Lock>,
}

/// Keeps the transfers and downloads that have not ended.
pub struct Partials {
    pub(crate) directory: Arc<Directory>,
    pub(crate) records: Arc<Records>,
    pub(crate) needs: Arc<Needs>,
}

impl Partials {
    /// Takes the right to bring `image` in, unless someone else has it.
    pub fn claim(&self, image: ImageId) -> Result<Option<Incoming>> {
        let directory = self.directory.path(Folder::Incoming, image);
        loop {
            for made in [durable::parent(&directory), &directory] {
                self.directory.make_directory(made).on("create", made)?;
            }
            if is_in_the_way(&directory) {
                return Err(rustix::io::Errno::EXIST).on("create", &directory);
            }
            let Some(opened) = absent_is_none(File::open(&directory)).on("open", &directory)? else {
                continue;
            };
            let Some(lock) = Lock::if_free(opened, &directory)? else { return Ok(None) };
            // The last to claim it may have deleted the directory just before it let go.
            let inode = |metadata: io::Result<fs::Metadata>| metadata.ok().map(|metadata| metadata.ino());
            if inode(lock.file().metadata()) == inode(directory.metadata()) {
                return Ok(Some(Incoming {
                    directory,
                    among_images: self.directory.path(Folder::Images, format!(".{image}.partial")),
                    lock: lock.into(),
                }));
            }
        }
    }

    /// Deletes what has arrived of an image, unless someone is bringing it in.
    pub fn discard(&self, image: ImageId) -> Result<()> {
        // Asking for the right would make the directory, for which a full disk has no room.
        if !self.directory.path(Folder::Incoming, image).exists() {
            return Ok(());
        }
        self.claim(image)?.map_or(Ok(()), Incoming::discard)
    }

    /// Where downloads lie until they are added, among the transfers that have not ended.
    pub fn downloads(&self) -> PathBuf {
        self.directory.folder(Folder::Incoming)
    }

    /// A cluster image that nothing names yet. Only the removal lock keeps it from being swept.
    pub fn new_cluster_image(&self, missing: &RangeSet<Position>, _removal: &Lock) -> Result<Target> {
        let mut slots = Slots::new();
        missing.iter().for_each(|range| slots.reserve(range.clone().into()));
        Target::open(
            self.directory.path(Folder::Clusters, slots.cluster_image),
            Some(slots),
            self.directory.ownership,
            None,
        )
    }
}

impl Partials {
    /// Opens the partial image, with nothing but holes outside its spans.
    pub fn image(&self, incoming: &Incoming, outline: &Outline) -> Result<Target> {
        let target = Target::open(
            incoming.partial_path()?,
            None,
            self.directory.ownership,
            Some(incoming.lock.clone()),
        )?;
        let end = Position(blocks_in(outline.size()));
        if target.resumed && target.clear_gaps(outline, end).is_err() {
            target.file.set_len(0).on("write", &target.path)?;
        }
        target.file.set_len(end.offset()).on("write", &target.path)?;
        let directories = BTreeSet::from([
            durable::parent(&target.path),
            &incoming.directory,
            durable::parent(&incoming.directory),
        ]);
        directories.into_iter().try_for_each(durable::sync_directory)?;
        Ok(target)
    }

    /// What an earlier transfer that was `staged`, or was not, has left of the image.
    pub fn left_by(&self, incoming: &Incoming, staged: bool) -> Option<Target> {
        let slots = if staged { Some(Slots::read(&incoming.directory.join(SLOTS)).ok()??) } else { None };
        let of_slots = |slots: &Slots| self.directory.path(Folder::Clusters, slots.cluster_image);
        let path = slots.as_ref().map_or_else(|| incoming.directory.join(IMAGE), of_slots);
        Some(Target::for_reading(File::open(&path).ok()?, path, slots))
    }

    /// Opens the partial cluster image, with a slot for each missing block.
    pub fn cluster_image(&self, incoming: &Incoming, missing: &RangeSet<Position>) -> Result<Target> {
        let inventory = self.records.inventory()?;
        let unknown = self.needs.of_unreadable(&inventory)?;
        let unpublished = |slots: &Slots| {
            let file = Stored::ClusterImage(slots.cluster_image);
            !unknown.contains(&file) && !inventory.records.values().any(|record| record.needs(file))
        };
        let path = incoming.directory.join(SLOTS);
        let mut slots = Slots::read(&path)?.filter(unpublished).unwrap_or_else(Slots::new);
        let known = slots.end;
        missing.iter().for_each(|range| slots.reserve(range.clone().into()));
        self.directory.write_packed("stage.slots", &path, &slots)?;
        durable::sync_directory(durable::parent(&incoming.directory))?;
        let end = slots.end;
        let target = Target::open(
            self.directory.path(Folder::Clusters, slots.cluster_image),
            Some(slots),
            self.directory.ownership,
            Some(incoming.lock.clone()),
        )?;
        // Slots past the known ones may hold an earlier attempt's repairs.
        target
            .file
            .set_len(known.offset())
            .and_then(|()| target.file.set_len(end.offset()))
            .on("write", &target.path)?;
        durable::sync_directory(durable::parent(&target.path))?;
        Ok(target)
    }
}

impl Incoming {
    /// Publishing is a rename, so the file must begin on the file system where it is to end. If that is another,
    /// a link here stands for it.
    fn partial_path(&self) -> Result<PathBuf> {
        let (here, probe) = (self.directory.join(IMAGE), durable::temporary(&self.directory, 0o600)?);
        let moved = self.among_images.with_file_name(probe.path().file_name().unwrap_or_default());
        let crosses = match fs::rename(probe.path(), &moved).and_then(|()| fs::remove_file(&moved)) {
            Err(error) if error.kind() == io::ErrorKind::CrossesDevices => true,
            renamed => renamed.map(|()| false).on("create a file in", durable::parent(&moved))?,
        };
        // If `images/` has moved to or from another file system since an earlier attempt, its file cannot be published.
        if crosses != here.is_symlink() {
            for stale in [&self.among_images, &here] {
                absent_is_none(fs::remove_file(stale)).on("remove", stale)?;
            }
            if crosses {
                symlink(
                    Path::new("../../images").join(self.among_images.file_name().unwrap_or_default()),
                    &here,
                )
                .on("create", &here)?;
            }
        }
        Ok(if crosses { self.among_images.clone() } else { here })
    }

    /// Deletes all that has arrived. A cluster image is left for the sweep.
    pub(crate) fn discard(self) -> Result<()> {
        let removed = fault::point("incoming.discard")
            .and_then(|()| absent_is_none(fs::remove_file(&self.among_images)))
            .and_then(|_| fs::remove_dir_all(&self.directory));
        absent_is_none(removed).map(drop).on("remove", &self.directory)
    }

    /// Leaves nothing behind if nothing has arrived.
    pub fn release(&self) {
        // This fails, as it should, if the directory is not empty.
        let _ = fs::remove_dir(&self.directory);
    }
}

fn is_in_the_way(directory: &Path) -> bool {
    directory.symlink_metadata().is_ok_and(|metadata| !metadata.is_dir())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Library;

    #[test]
    fn rivals_for_an_image_get_the_right_or_none_and_only_a_stray_file_is_an_error() {
        let root = tempfile::tempdir().unwrap();
        let library = Library::open(root.path(), None, &"dev".parse().unwrap()).unwrap();
        let image = ImageId(uuid::Uuid::nil());
        let rival = || {
            (0..5000)
                .filter_map(|_| library.partials.claim(image).unwrap())
                .for_each(|incoming| incoming.release())
        };
        std::thread::scope(|scope| (0..4).for_each(|_| _ = scope.spawn(rival)));

        let directory = library.directory.path(Folder::Incoming, image);
        library.partials.discard(image).unwrap();
        std::os::unix::fs::symlink("nowhere", directory).unwrap();
        assert!(library.partials.claim(image).is_err_and(|failure| failure.message.contains("File exists")));
    }
}
