//! What a transfer has brought so far.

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
    failure::{Kind, OnFile, Result},
    ids::ImageId,
    manifest::Outline,
    units::size,
};
use rangemap::RangeSet;

use super::{Folder, Library, Lock, Stored, Target, cluster_image::Slots};

pub(super) const IMAGE: &str = "image";
pub(super) const SLOTS: &str = "slots";

/// The sole right to bring one image into a library.
#[derive(Clone)]
pub(crate) struct Incoming {
    pub(super) directory: PathBuf,
    /// Where the partial image lies if it could not be renamed from that directory to its place.
    among_images: PathBuf,
    lock: Arc<Lock>,
}

impl Library {
    /// Takes the right to bring `image` in, unless someone else has it.
    pub(crate) fn incoming(&self, image: ImageId) -> Result<Option<Incoming>> {
        let directory = self.path(Folder::Incoming, image);
        loop {
            for made in [durable::parent(&directory), &directory] {
                self.make_directory(made).on("create", made)?;
            }
            if is_in_the_way(&directory) {
                return Err(rustix::io::Errno::EXIST).on("create", &directory);
            }
            let Some(opened) = absent_is_none(File::open(&directory)).on("open", &directory)? else {
                continue;
            };
            let Some(lock) = Lock::if_free(opened, &directory)? else { return Ok(None) };
            // The last holder may have deleted the directory just before it let go.
            let inode = |metadata: io::Result<fs::Metadata>| metadata.ok().map(|metadata| metadata.ino());
            if inode(lock.file().metadata()) == inode(directory.metadata()) {
                return Ok(Some(Incoming {
                    directory,
                    among_images: self.path(Folder::Images, format!(".{image}.partial")),
                    lock: lock.into(),
                }));
            }
        }
    }

    /// Deletes what has arrived of an image, unless someone is bringing it in.
    pub(crate) fn discard_partial(&self, image: ImageId) -> Result<()> {
        // Asking for the right would make the directory, for which a full disk has no room.
        if !self.path(Folder::Incoming, image).exists() {
            return Ok(());
        }
        self.incoming(image)?.map_or(Ok(()), Incoming::discard)
    }

    /// Fails unless this many bytes are free in one of the library's directories.
    pub(crate) fn ensure_room(&self, directory: &Path, needed: u64) -> Result<()> {
        let space = rustix::fs::statvfs(directory).on("read", directory)?;
        let free = space.f_bavail.saturating_mul(space.f_frsize);
        if needed <= free {
            return Ok(());
        }
        let (site, root, needed, free) = (&self.name.site, self.root.display(), size(needed), size(free));
        Err(Kind::NoSpace.because(format!(
            "too little space at {site}: the image needs {needed} in {root}, and {free} is free; make room there, as with `agent prune`"
        )))
    }

    /// A cluster image that nothing names yet. Only the removal lock keeps it from being swept.
    pub(crate) fn new_cluster_image(&self, missing: &RangeSet<Position>, _removal: &Lock) -> Result<Target> {
        let mut slots = Slots::new();
        missing.iter().for_each(|range| slots.reserve(range.clone().into()));
        Target::open(self.path(Folder::Clusters, slots.cluster_image), Some(slots), self.ownership, None)
    }
}

impl Incoming {
    /// Opens the partial image, with nothing but holes outside its spans.
    pub(crate) fn image(&self, library: &Library, outline: &Outline) -> Result<Target> {
        let target = Target::open(self.partial_path()?, None, library.ownership, Some(self.lock.clone()))?;
        let end = Position(blocks_in(outline.size()));
        if target.resumed && target.clear_gaps(outline, end).is_err() {
            target.file.set_len(0).on("write", &target.path)?;
        }
        target.file.set_len(end.offset()).on("write", &target.path)?;
        let directories = BTreeSet::from([
            durable::parent(&target.path),
            &self.directory,
            durable::parent(&self.directory),
        ]);
        directories.into_iter().try_for_each(durable::sync_directory)?;
        Ok(target)
    }

    /// Publishing is a rename, so the file must begin on the file system where it is to end. If that is another,
    /// a link here stands for it.
    fn partial_path(&self) -> Result<PathBuf> {
        let (here, probe) = (self.directory.join(IMAGE), durable::temporary(&self.directory, 0o600)?);
        let moved = self.among_images.with_file_name(probe.path().file_name().unwrap_or_default());
        let crosses = match fs::rename(probe.path(), &moved).and_then(|()| fs::remove_file(&moved)) {
            Err(error) if error.kind() == io::ErrorKind::CrossesDevices => true,
            renamed => renamed.map(|()| false).on("create a file in", durable::parent(&moved))?,
        };
        // What was begun under the other arrangement is of no use.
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

    /// Opens the partial cluster image, with a slot for each missing block.
    pub(crate) fn cluster_image(&self, library: &Library, missing: &RangeSet<Position>) -> Result<Target> {
        let inventory = library.inventory()?;
        let unknown = library.needs_of_unreadable(&inventory)?;
        let unpublished = |slots: &Slots| {
            let file = Stored::ClusterImage(slots.cluster_image);
            !unknown.contains(&file) && !inventory.records.values().any(|record| record.needs(file))
        };
        let path = self.directory.join(SLOTS);
        let mut slots = Slots::read(&path)?.filter(unpublished).unwrap_or_else(Slots::new);
        let known = slots.end;
        missing.iter().for_each(|range| slots.reserve(range.clone().into()));
        library.write_packed("stage.slots", &path, &slots)?;
        durable::sync_directory(durable::parent(&self.directory))?;
        let end = slots.end;
        let target = Target::open(
            library.path(Folder::Clusters, slots.cluster_image),
            Some(slots),
            library.ownership,
            Some(self.lock.clone()),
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

    /// Deletes all that has arrived. A cluster image is left for the sweep.
    pub(super) fn discard(self) -> Result<()> {
        let removed = fault::point("incoming.discard")
            .and_then(|()| absent_is_none(fs::remove_file(&self.among_images)))
            .and_then(|_| fs::remove_dir_all(&self.directory));
        absent_is_none(removed).map(drop).on("remove", &self.directory)
    }

    /// Leaves nothing behind if nothing has arrived.
    pub(crate) fn release(self) {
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

    #[test]
    fn rivals_for_an_image_get_the_right_or_none_and_only_a_stray_file_is_an_error() {
        let root = tempfile::tempdir().unwrap();
        let library = Library::open(root.path(), None, &"dev".parse().unwrap()).unwrap();
        let image = ImageId(uuid::Uuid::nil());
        let rival = || (0..5000).filter_map(|_| library.incoming(image).unwrap()).for_each(Incoming::release);
        std::thread::scope(|scope| (0..4).for_each(|_| _ = scope.spawn(rival)));

        let directory = library.path(Folder::Incoming, image);
        library.discard_partial(image).unwrap();
        std::os::unix::fs::symlink("nowhere", directory).unwrap();
        assert!(library.incoming(image).is_err_and(|failure| failure.message.contains("File exists")));
    }
}
