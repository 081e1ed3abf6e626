//! What a transfer has brought so far.
//!
//! No journal says which blocks have arrived. A missing block is never zeros and the file starts as one hole,
//! so the file itself tells, and the seals catch whatever a crash tore.

use std::{
    fs::{self, File},
    io,
    os::unix::fs::{FileExt, MetadataExt, PermissionsExt},
    path::{Path, PathBuf},
    sync::Arc,
};

use blockferry_common::{
    block::{BLOCK, Extent, Position, blocks_in, bytes_in, is_zero},
    cli::size,
    durable::{self, absent_is_none},
    failure::{Kind, OnFile, Result},
    fault,
    ids::ImageId,
    runs::{Place, Run},
};
use parking_lot::{Mutex, RwLock};
use rangemap::RangeSet;
use rustix::fs::{Advice, FallocateFlags, fadvise, fallocate};

use super::{Folder, Library, Lock, Stored, cluster_image::Slots, holders::fill, stored};
use crate::{
    buffer::Buffer,
    disk::{next_data, read_padded},
    manifest::Outline,
};

pub(super) const IMAGE: &str = "image";
pub(super) const SLOTS: &str = "slots";

/// The sole right to bring one image into a library.
#[derive(Clone)]
pub(crate) struct Incoming {
    pub(super) directory: PathBuf,
    _lock: Arc<Lock>,
}

/// The file that blocks are written to: the image itself, or a cluster image.
pub(crate) struct Target {
    pub(super) file: File,
    pub(super) path: PathBuf,
    pub(super) slots: Option<RwLock<Slots>>,
    /// An earlier attempt wrote to it.
    resumed: bool,
    /// A file system takes one write to a file at a time, and has the others spin. Here they sleep.
    writing: Mutex<()>,
    _incoming: Option<Incoming>,
}

impl Library {
    /// Takes the right to bring `image` in, unless someone else has it.
    pub(crate) fn incoming(&self, image: ImageId) -> Result<Option<Incoming>> {
        let directory = self.path(Folder::Incoming, image);
        loop {
            match fs::create_dir_all(&directory) {
                // That also means a directory which its holder deleted before the call could look at it.
                Err(error) if error.kind() == io::ErrorKind::AlreadyExists && !is_in_the_way(&directory) => {
                    continue;
                }
                created => created.on("create", &directory)?,
            }
            let Some(opened) = absent_is_none(File::open(&directory)).on("open", &directory)? else {
                continue;
            };
            let Some(lock) = Lock::if_free(opened, &directory)? else { return Ok(None) };
            // The last holder may have deleted the directory just before it let go.
            let inode = |metadata: io::Result<fs::Metadata>| metadata.ok().map(|metadata| metadata.ino());
            if inode(lock.file().metadata()) == inode(directory.metadata()) {
                return Ok(Some(Incoming { directory, _lock: lock.into() }));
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

    /// Fails unless this many bytes are free.
    pub(crate) fn ensure_room(&self, needed: u64) -> Result<()> {
        let space = rustix::fs::statvfs(&self.root).on("read", &self.root)?;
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
        Target::open(self.path(Folder::Clusters, slots.cluster_image), Some(slots), None)
    }
}

impl Incoming {
    /// Opens the partial image, with nothing but holes outside its spans.
    pub(crate) fn image(&self, outline: &Outline) -> Result<Target> {
        let target = Target::open(self.directory.join(IMAGE), None, Some(self.clone()))?;
        let end = Position(blocks_in(outline.size));
        if target.resumed && target.clear_gaps(outline, end).is_err() {
            target.file.set_len(0).on("write", &target.path)?;
        }
        target.file.set_len(end.offset()).on("write", &target.path)?;
        durable::sync_directory(&self.directory)?;
        durable::sync_directory(durable::parent(&self.directory))?;
        Ok(target)
    }

    /// Opens the partial cluster image, with a slot for each missing block.
    pub(crate) fn cluster_image(&self, library: &Library, missing: &RangeSet<Position>) -> Result<Target> {
        let records = library.inventory()?.records;
        let unpublished = |slots: &Slots| {
            !records.values().any(|record| record.needs(Stored::ClusterImage(slots.cluster_image)))
        };
        let path = self.directory.join(SLOTS);
        let mut slots = Slots::read(&path)?.filter(unpublished).unwrap_or_else(Slots::new);
        let known = slots.end;
        missing.iter().for_each(|range| slots.reserve(range.clone().into()));
        stored::write_packed("stage.slots", &path, &slots)?;
        durable::sync_directory(durable::parent(&self.directory))?;
        let end = slots.end;
        let target = Target::open(
            library.path(Folder::Clusters, slots.cluster_image),
            Some(slots),
            Some(self.clone()),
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
        let removed = fault::point("incoming.discard").and_then(|()| fs::remove_dir_all(&self.directory));
        absent_is_none(removed).map(drop).on("remove", &self.directory)
    }

    /// Leaves nothing behind if nothing has arrived.
    pub(crate) fn release(self) {
        // This fails, as it should, if the directory is not empty.
        let _ = fs::remove_dir(&self.directory);
    }
}

impl Target {
    fn open(path: PathBuf, slots: Option<Slots>, incoming: Option<Incoming>) -> Result<Self> {
        if let Ok(metadata) = path.metadata() {
            // A crash may have come after it was made read-only.
            fs::set_permissions(&path, PermissionsExt::from_mode(metadata.mode() | 0o200))
                .on("write", &path)?;
        }
        let file = File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .open(&path)
            .on("write", &path)?;
        let resumed = file.metadata().on("read", &path)?.blocks() > 0;
        if resumed {
            // After a failed sync the cache can hold what the disk never got. Only the disk is believed.
            file.sync_data()
                .and_then(|()| Ok(fadvise(&file, 0, None, Advice::DontNeed)?))
                .on("sync", &path)?;
        }
        Ok(Self {
            file,
            path,
            slots: slots.map(RwLock::new),
            resumed,
            writing: Mutex::default(),
            _incoming: incoming,
        })
    }

    fn clear_gaps(&self, outline: &Outline, end: Position) -> io::Result<()> {
        let spans: RangeSet<_> = outline.spans.iter().map(|span| span.extent.range()).collect();
        spans.gaps(&(Position(0)..end)).try_for_each(|gap| punch_hole(&self.file, gap.into()))
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    /// The image's own file, unless this is a cluster image.
    pub(crate) fn image_file(&self) -> Option<&File> {
        self.slots.is_none().then_some(&self.file)
    }

    /// The bytes of storage that it has already.
    pub(crate) fn allocated(&self) -> Result<u64> {
        Ok(self.file.metadata().on("read", &self.path)?.blocks() * 512)
    }

    fn locate(&self, extent: Extent) -> Vec<Run<Position>> {
        self.slots
            .as_ref()
            .map_or_else(|| vec![Run::new(extent, extent.start)], |slots| slots.read().locate(extent))
    }

    /// For a run of arrived blocks, the runs of the cluster image that hold them.
    pub(crate) fn stored_runs(&self, run: &Run<Place>) -> Vec<Run<Place<Stored>>> {
        let Some(slots) = self.slots.as_ref().map(RwLock::read) else { return Vec::new() };
        let (file, first) = (Stored::ClusterImage(slots.cluster_image), run.from.position);
        let parts = slots.locate(first.extent(run.distinct())).into_iter();
        parts
            .map(|part| run.redirected(part.at - first, part.blocks, Place { file, position: part.from }))
            .collect()
    }

    /// Makes room for a span that is to be fetched again.
    pub(crate) fn prepare_repair(&self, extent: Extent) {
        self.slots.iter().for_each(|slots| slots.write().replace(extent));
    }

    pub(crate) fn write(&self, at: Position, blocks: &[u8]) -> Result<()> {
        let _turn = self.writing.lock();
        self.locate(at.extent((blocks.len() / BLOCK) as u64)).into_iter().try_for_each(|run| {
            let blocks = &blocks[run.extent().in_buffer(at)];
            fault::point("target.write")
                .and_then(|()| self.file.write_all_at(blocks, run.from.offset()))
                .on("write", &self.path)
        })
    }

    pub(crate) fn read(&self, at: Position, buffer: &mut [u8]) -> Result<()> {
        self.locate(at.extent((buffer.len() / BLOCK) as u64)).into_iter().try_for_each(|run| {
            read_padded(&self.file, run.from, &mut buffer[run.extent().in_buffer(at)]).on("read", &self.path)
        })
    }

    /// Reads a run of arrived blocks into a buffer that begins at `origin`.
    pub(crate) fn read_run(&self, run: &Run<Place>, origin: Position, buffer: &mut [u8]) -> Result<()> {
        fill(run, origin, buffer, |part| self.read(run.from.position, part))
    }

    pub(crate) fn sync(&self) -> Result<()> {
        fault::point("target.sync").and_then(|()| self.file.sync_data()).on("sync", &self.path)
    }

    /// Of the missing blocks, those that no earlier attempt brought.
    pub(crate) fn outstanding(&self, missing: &RangeSet<Position>) -> Result<RangeSet<Position>> {
        let mut outstanding = missing.clone();
        let mut buffer = Buffer::zeroed(256 * BLOCK);
        let parts =
            missing.iter().filter(|_| self.resumed).flat_map(|range| Extent::from(range.clone()).split(256));
        for run in parts.flat_map(|part| self.locate(part)) {
            let data =
                next_data(&self.file, run.from, (run.from + run.blocks).offset()).on("read", &self.path)?;
            if data.is_some() {
                let buffer = &mut buffer[..run.extent().buffer_len()];
                self.read(run.at, buffer)?;
                let arrived = buffer.chunks(BLOCK).zip(0..).filter(|(block, _)| !is_zero(block));
                arrived.for_each(|(_, index)| outstanding.remove(run.at + index..run.at + index + 1));
            }
        }
        Ok(outstanding)
    }
}

fn is_in_the_way(directory: &Path) -> bool {
    directory.symlink_metadata().is_ok_and(|metadata| !metadata.is_dir())
}

pub(super) fn punch_hole(file: &File, extent: Extent) -> io::Result<()> {
    let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
    Ok(fallocate(file, flags, extent.start.offset(), bytes_in(extent.blocks))?)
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
