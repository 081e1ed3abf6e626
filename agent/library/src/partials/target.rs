//! The file that a transfer's blocks are written to.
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

use blockferry_disk::{next_data, punch_hole, read_padded};
use blockferry_host::{durable, fault};
use blockferry_model::{
    block::{BLOCK, Buffer, Extent, Position, is_zero},
    failure::{OnFile, Result},
    manifest::Outline,
    runs::{Place, Run},
};
use parking_lot::{Mutex, RwLock};
use rangemap::RangeSet;
use rustix::fs::{Advice, fadvise};

use crate::{directory::Ownership, holders::fill, locks::Lock, partials::Slots, records::Stored};

/// The image itself, or a cluster image.
pub struct Target {
    pub(crate) file: File,
    pub(crate) path: PathBuf,
    pub(crate) slots: Option<RwLock<Slots>>,
    /// An earlier attempt wrote to it.
    pub(crate) resumed: bool,
    /// A file system takes one write to a file at a time, and has the others spin. Here they sleep.
    writing: Mutex<()>,
    /// The right to bring its image in.
    _incoming: Option<Arc<Lock>>,
}

impl Target {
    pub(crate) fn open(
        path: PathBuf,
        slots: Option<Slots>,
        ownership: Ownership,
        incoming: Option<Arc<Lock>>,
    ) -> Result<Self> {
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
        ownership.give(&file);
        let resumed = file.metadata().on("read", &path)?.blocks() > 0;
        if resumed {
            // After a failed sync the cache can hold what the disk never got. Only the disk is believed.
            durable::sync_data(&file)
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

    /// One that is only read, and so needs no right to bring its image in.
    pub(crate) fn for_reading(file: File, path: PathBuf, slots: Option<Slots>) -> Self {
        Self {
            file,
            path,
            slots: slots.map(RwLock::new),
            resumed: true,
            writing: Mutex::default(),
            _incoming: None,
        }
    }

    /// The same file with the slots that it has now, for a reader that may outlast the transfer.
    pub fn share(&self) -> Result<Self> {
        let (file, slots) = (
            self.file.try_clone().on("open", &self.path)?,
            self.slots.as_ref().map(|slots| slots.read().clone()),
        );
        Ok(Self::for_reading(file, self.path.clone(), slots))
    }

    /// Copies those of the `outstanding` blocks that another partial file of the image has, and gives the rest.
    pub fn take_from(&self, other: &Self, outstanding: RangeSet<Position>) -> Result<RangeSet<Position>> {
        let Ok(mut rest) = other.outstanding(&outstanding) else { return Ok(outstanding) };
        let there = Vec::from_iter(outstanding.iter().flat_map(|range| rest.gaps(range)).map(Extent::from));
        for part in there.into_iter().flat_map(|extent| extent.split(256)) {
            let mut buffer = Buffer::zeroed(part.buffer_len());
            match other.read(part.start, &mut buffer) {
                Ok(()) => self.write(part.start, &buffer)?,
                Err(_) => rest.insert(part.range()),
            }
        }
        Ok(rest)
    }

    pub(crate) fn clear_gaps(&self, outline: &Outline, end: Position) -> io::Result<()> {
        let spans: RangeSet<_> = outline.spans().iter().map(|span| span.extent.range()).collect();
        spans
            .gaps(&(Position(0)..end))
            .try_for_each(|gap| punch_hole(&self.file, gap.start.offset()..gap.end.offset()))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The image's own file, unless this is a cluster image.
    pub fn image_file(&self) -> Option<&File> {
        self.slots.is_none().then_some(&self.file)
    }

    /// What recipes call it, if it is a cluster image.
    pub fn cluster_image(&self) -> Option<Stored> {
        self.slots.as_ref().map(|slots| Stored::ClusterImage(slots.read().cluster_image))
    }

    /// The bytes of storage that it has already.
    pub fn allocated(&self) -> Result<u64> {
        Ok(self.file.metadata().on("read", &self.path)?.blocks() * 512)
    }

    fn locate(&self, extent: Extent) -> Vec<Run<Position>> {
        self.slots
            .as_ref()
            .map_or_else(|| vec![Run::new(extent, extent.start)], |slots| slots.read().locate(extent))
    }

    /// For a run of arrived blocks, the runs of the cluster image that hold them.
    pub fn stored_runs(&self, run: &Run<Place>) -> Vec<Run<Place<Stored>>> {
        let Some(slots) = self.slots.as_ref().map(RwLock::read) else { return Vec::new() };
        let (file, first) = (Stored::ClusterImage(slots.cluster_image), run.from.position);
        let parts = slots.locate(first.extent(run.distinct())).into_iter();
        parts
            .map(|part| run.redirected(part.at - first, part.blocks, Place { file, position: part.from }))
            .collect()
    }

    /// Makes room for a span that is to be fetched again.
    pub fn prepare_repair(&self, extent: Extent) {
        self.slots.iter().for_each(|slots| slots.write().replace(extent));
    }

    pub fn write(&self, at: Position, blocks: &[u8]) -> Result<()> {
        let _turn = self.writing.lock();
        self.locate(at.extent((blocks.len() / BLOCK) as u64)).into_iter().try_for_each(|run| {
            let blocks = &blocks[run.extent().in_buffer(at)];
            fault::point("target.write")
                .and_then(|()| self.file.write_all_at(blocks, run.from.offset()))
                .on("write", &self.path)
        })
    }

    pub fn read(&self, at: Position, buffer: &mut [u8]) -> Result<()> {
        self.locate(at.extent((buffer.len() / BLOCK) as u64)).into_iter().try_for_each(|run| {
            read_padded(&self.file, run.from, &mut buffer[run.extent().in_buffer(at)]).on("read", &self.path)
        })
    }

    /// Reads a run of arrived blocks into a buffer that begins at `base`.
    pub fn read_run(&self, run: &Run<Place>, base: Position, buffer: &mut [u8]) -> Result<()> {
        fill(run, base, buffer, |part| self.read(run.from.position, part))
    }

    /// The same for one of [`Self::stored_runs`].
    pub fn read_stored(&self, run: &Run<Place<Stored>>, base: Position, buffer: &mut [u8]) -> Result<()> {
        fill(run, base, buffer, |part| {
            read_padded(&self.file, run.from.position, part).on("read", &self.path)
        })
    }

    pub fn sync(&self) -> Result<()> {
        fault::point("target.sync")
            .and_then(|()| durable::sync_data(&self.file))
            .and_then(|()| fault::point("target.sync.done"))
            .on("sync", &self.path)
    }

    /// Of the missing blocks, those that no earlier attempt brought.
    pub fn outstanding(&self, missing: &RangeSet<Position>) -> Result<RangeSet<Position>> {
        let mut outstanding = missing.clone();
        let parts =
            missing.iter().filter(|_| self.resumed).flat_map(|range| Extent::from(range.clone()).split(256));
        for run in parts.flat_map(|part| self.locate(part)) {
            let data =
                next_data(&self.file, run.from, (run.from + run.blocks).offset()).on("read", &self.path)?;
            if data.is_some() {
                let mut buffer = Buffer::zeroed(run.extent().buffer_len());
                self.read(run.at, &mut buffer)?;
                let arrived = buffer.chunks(BLOCK).zip(0..).filter(|(block, _)| !is_zero(block));
                arrived.for_each(|(_, index)| outstanding.remove(run.at + index..run.at + index + 1));
            }
        }
        Ok(outstanding)
    }
}
