//! Puts an image together span by span, and holds each against the outline.
//!
//! Fingerprints, checksum and manifest are computed anew from the real bytes, so the result proves the
//! image's uuid whatever the planner or a supply said.

use std::{collections::BTreeMap, ops::Range, path::Path};

use blockferry_host::durable::parent;
use blockferry_library::{
    Holders, Recipe, Stored, Target,
    manifest::{NewManifest, Writer},
};
use blockferry_model::{
    block::{BLOCK, Blocks, Buffer, Checksum, Extent, Position, blocks_in},
    failure::{Failure, Kind, Result},
    manifest::{MAX_SPAN_BLOCKS, Outline},
    runs::{Place, Run, Runs},
    verified::{Miss, Reader},
};
use parking_lot::{Mutex, RwLock};
use rangemap::RangeSet;
use rayon::prelude::*;
use tokio::sync::Notify;

use crate::reflink;

const STRETCH_BLOCKS: u64 = 256;

/// Where the blocks of an image are to come from.
pub(crate) struct Ingredients {
    pub(crate) holders: Holders,
    pub(crate) local: Recipe,
    /// The other runs, each from the place where its blocks arrive.
    pub(crate) arriving: Runs,
}

impl Ingredients {
    /// Reads the image unchecked. What has not arrived is zeros.
    pub(crate) fn read_so_far(&self, target: &Target, extent: Extent, buffer: &mut [u8]) -> Result<()> {
        buffer.fill(0);
        self.holders.read(&self.local, extent, buffer)?;
        self.arriving.within(extent).try_for_each(|run| target.read_run(&run, extent.start, buffer))
    }
}

pub(crate) struct Assembly {
    pub(crate) outline: Outline,
    pub(crate) ingredients: Ingredients,
    pub(crate) target: Target,
    /// Local runs that share their holder's storage, or were copied early. They are checked where they now lie.
    in_place: RwLock<RangeSet<Position>>,
    /// For each span, how many blocks the spans before it have.
    first_blocks: Vec<u64>,
    /// None once it has been finished.
    manifest: RwLock<Option<Writer>>,
    passed: Mutex<RangeSet<usize>>,
    /// The blocks of the spans that have been fetched again.
    repaired: Mutex<RangeSet<Position>>,
    /// Wakes whoever syncs the target, after each write.
    pub(crate) written: Notify,
    /// For a staged image, the runs of the spans that have passed, by their positions.
    recipe: Mutex<BTreeMap<Position, Run<Place<Stored>>>>,
    /// Those that no core is using.
    buffers: Mutex<Vec<Buffer>>,
    /// Why a holder could not be read, if a span failed for that.
    pub(crate) unread: Mutex<Option<Failure>>,
}

impl Assembly {
    pub(crate) fn new(
        outline: Outline,
        ingredients: Ingredients,
        target: Target,
        scratch: &Path,
    ) -> Result<Self> {
        let first_blocks = outline
            .spans()
            .iter()
            .scan(0, |sum, span| Some(std::mem::replace(sum, *sum + span.extent.blocks)));
        let shared = target.image_file().map(|file| {
            reflink::share(&ingredients.holders, &ingredients.local, file, parent(target.path()))
        });
        let written = Notify::new();
        if shared.as_ref().is_some_and(|shared| !shared.is_empty()) {
            written.notify_one();
        }
        Ok(Self {
            in_place: RwLock::new(shared.unwrap_or_default()),
            first_blocks: first_blocks.collect(),
            manifest: Some(Writer::new(scratch, outline.size())?).into(),
            passed: Mutex::default(),
            repaired: Mutex::default(),
            written,
            recipe: Mutex::default(),
            buffers: Mutex::default(),
            unread: Mutex::default(),
            outline,
            ingredients,
            target,
        })
    }

    /// The blocks that must have arrived before a span can be checked.
    pub(crate) fn awaits(&self, span: usize) -> impl Iterator<Item = Extent> {
        self.arriving_for(self.outline.spans()[span].extent)
    }

    /// The blocks that must have arrived before an extent can be read.
    pub(crate) fn arriving_for(&self, extent: Extent) -> impl Iterator<Item = Extent> {
        self.ingredients.arriving.within(extent).map(|run| run.from.position.extent(run.distinct()))
    }

    /// The same for many spans.
    pub(crate) fn awaited(&self, spans: &[usize]) -> RangeSet<Position> {
        spans.iter().flat_map(|&span| self.awaits(span)).map(Extent::range).collect()
    }

    /// The spans that have yet to pass before these blocks can be trusted. While the outline is only claimed, that is
    /// all of them.
    pub(crate) fn lacking(&self, extents: &[Extent]) -> Vec<Range<usize>> {
        let (extents, passed) =
            (if self.outline.is_proved() { extents } else { &[Extent::ALL] }, self.passed.lock());
        let needed =
            extents.iter().map(|&extent| self.outline.vouching_for(extent)).filter(|spans| !spans.is_empty());
        needed.flat_map(|spans| Vec::from_iter(passed.gaps(&spans))).collect()
    }

    pub(crate) fn is_whole(&self) -> bool {
        self.lacking(&[Extent::ALL]).is_empty()
    }

    pub(crate) fn write(&self, at: Position, blocks: &[u8]) -> Result<()> {
        self.target.write(at, blocks).inspect(|()| self.written.notify_one())
    }

    /// Checks spans on all cores, and puts those that pass in place. Returns those that do not.
    pub(crate) fn place(&self, spans: &[usize]) -> Result<Vec<usize>> {
        let arriving =
            |span: usize| self.ingredients.arriving.within(self.outline.spans()[span].extent).collect();
        self.place_from(spans, &self.ingredients.local, arriving)
    }

    /// The same for spans that have been fetched again, whole.
    pub(crate) fn place_repaired(&self, spans: &[usize]) -> Result<Vec<usize>> {
        self.repaired.lock().extend(spans.iter().map(|&span| self.whole(span).extent().range()));
        self.place_from(spans, &Recipe::default(), |span| vec![self.whole(span)])
    }

    /// The ingredients as repairs have left them.
    pub(crate) fn amended(&self) -> Ingredients {
        let (Ingredients { holders, local, arriving }, repaired) =
            (&self.ingredients, self.repaired.lock().clone());
        let intact = Vec::from_iter(repaired.gaps(&Extent::ALL.range()).map(Extent::from));
        let anew = Runs::in_place(self.outline.image(), repaired.into_iter().map(Extent::from));
        Ingredients {
            holders: holders.clone(),
            local: intact.iter().flat_map(|&extent| local.within(extent)).collect(),
            arriving: intact
                .iter()
                .flat_map(|&extent| arriving.within(extent))
                .chain(anew.iter().copied())
                .collect(),
        }
    }

    /// Starts to read what the holders have of these spans.
    pub(crate) fn prefetch(&self, spans: &[usize]) {
        let Ingredients { holders, local, .. } = &self.ingredients;
        let runs = spans.iter().flat_map(|&span| self.to_copy(span));
        runs.for_each(|extent| holders.prefetch(local, extent));
    }

    /// The local runs of a span that are not yet in place.
    fn to_copy(&self, span: usize) -> impl Iterator<Item = Extent> {
        let local = self.ingredients.local.within(self.outline.spans()[span].extent).map(|run| run.extent());
        local.filter(|extent| !self.in_place.read().contains(&extent.start))
    }

    /// Copies the local runs of spans that still wait for other blocks, which leaves less to do when those come.
    /// The target must be the image's own file.
    pub(crate) fn copy_early(&self, spans: &[usize]) -> Result<()> {
        self.prefetch(spans);
        let mut buffer = self.buffer(MAX_SPAN_BLOCKS as u64);
        for extent in spans.iter().flat_map(|&span| self.to_copy(span)) {
            let buffer = &mut buffer[..extent.buffer_len()];
            // A holder that cannot be read is found out when the span is checked.
            if self.ingredients.holders.read(&self.ingredients.local, extent, buffer).is_ok() {
                self.write(extent.start, buffer)?;
                self.in_place.write().insert(extent.range());
            }
        }
        Ok(())
    }

    /// A span as a run of the image itself.
    pub(crate) fn whole(&self, span: usize) -> Run<Place> {
        let extent = self.outline.spans()[span].extent;
        Run::new(extent, Place { file: self.outline.image(), position: extent.start })
    }

    /// A buffer of so many blocks, but no larger than the image.
    fn buffer(&self, blocks: u64) -> Buffer {
        Buffer::zeroed(blocks.min(blocks_in(self.outline.size())) as usize * BLOCK)
    }

    fn place_from(
        &self,
        spans: &[usize],
        local: &Recipe,
        arriving: impl Fn(usize) -> Vec<Run<Place>> + Sync,
    ) -> Result<Vec<usize>> {
        let extent = |span: usize| self.outline.spans()[span].extent;
        // Spans that begin in one stretch of the image share a buffer, so that neighbours are written at once.
        let stretch = |span: usize| extent(span).start.0 / STRETCH_BLOCKS;
        let groups: Vec<_> = spans.chunk_by(|&one, &other| stretch(one) == stretch(other)).collect();
        let place = |buffer: &mut Buffer, group: &[usize]| {
            let base = Position(stretch(group[0]) * STRETCH_BLOCKS);
            let (mut unwritten, mut failed) = (RangeSet::new(), Vec::new());
            for &span in group {
                match self.check(span, local, arriving(span), &mut buffer[extent(span).in_buffer(base)])? {
                    Some(ranges) => unwritten.extend(ranges),
                    None => failed.push(span),
                }
            }
            for part in unwritten.into_iter().map(Extent::from) {
                self.write(part.start, &buffer[part.in_buffer(base)])?;
            }
            self.passed
                .lock()
                .extend(group.iter().filter(|span| !failed.contains(*span)).map(|&span| span..span + 1));
            Ok(failed)
        };
        let buffer = || self.buffer(STRETCH_BLOCKS + MAX_SPAN_BLOCKS as u64);
        let failed = groups.into_par_iter().map(|group| {
            let mut buffer = self.buffers.lock().pop().unwrap_or_else(buffer);
            let failed = place(&mut buffer, group);
            self.buffers.lock().push(buffer);
            failed
        });
        Ok(failed.collect::<Result<Vec<_>>>()?.concat())
    }

    /// Reads a span into its buffer and holds it against its seal. If it passes, says what is still to be written.
    fn check(
        &self,
        index: usize,
        local: &Recipe,
        arriving: Vec<Run<Place>>,
        buffer: &mut [u8],
    ) -> Result<Option<RangeSet<Position>>> {
        let span = self.outline.spans()[index];
        let gathering =
            Gathering { assembly: self, local, arriving: &arriving, failed_here: Mutex::default() };
        let node = match Reader::new(&self.outline, &gathering).examine(&span, buffer) {
            Ok(node) => node,
            Err(Miss::Differs(_)) => return Ok(None),
            Err(Miss::Unchecked(failure)) if *gathering.failed_here.lock() => return Err(failure),
            // A holder that cannot be read costs no more than one that lies.
            Err(Miss::Unchecked(failure)) => {
                *self.unread.lock() = Some(failure);
                return Ok(None);
            }
        };
        let put = |manifest: &Writer| {
            manifest.put(index as u64, self.first_blocks[index], span.extent.start, &node)
        };
        self.manifest.read().iter().try_for_each(put)?;
        let copied = local
            .within(span.extent)
            .filter(|run| !self.in_place.read().contains(&run.at))
            .map(|run| run.extent());
        let moved = arriving.iter().filter(|run| run.repeats || run.from.position != run.at).map(Run::extent);
        let mut unwritten: RangeSet<_> = copied.chain(moved).map(Extent::range).collect();
        if self.target.image_file().is_none() {
            let arrived = arriving.iter().flat_map(|run| self.target.stored_runs(run));
            self.recipe.lock().extend(local.within(span.extent).chain(arrived).map(|run| (run.at, run)));
            unwritten.clear();
        }
        Ok(Some(unwritten))
    }

    /// Once every span has passed: computes the checksum and the uuid from the real bytes, and gives the manifest.
    pub(crate) fn prove(&self, checksum: Checksum) -> Result<NewManifest> {
        let writer = self.manifest.write().take().expect("an assembly is proved once");
        let (manifest, image) = (writer.finish()?, self.outline.image());
        if manifest.checksum != checksum {
            return Err(Kind::Verification
                .because(format!("the blocks of {image} do not give the checksum that was announced")));
        }
        if manifest.image == image { Ok(manifest) } else { Err(Outline::disproved(image)) }
    }

    /// Once every span has passed: where its blocks are read from, if the image is only staged.
    pub(crate) fn recipe(&self) -> Option<Recipe> {
        self.target.image_file().is_none().then(|| self.recipe.lock().values().copied().collect())
    }
}

/// Reads a span that has passed, from where it lies now.
impl Blocks for Assembly {
    fn read(&self, span: Extent, buffer: &mut [u8]) -> Result<()> {
        let Some(own) = self.target.cluster_image() else { return self.target.read(span.start, buffer) };
        // A repair of another span may have given new slots to blocks that this one repeats.
        let runs = Vec::from_iter(self.recipe.lock().range(span.range()).map(|(_, &run)| run));
        let (arrived, local): (Vec<_>, _) = runs.into_iter().partition(|run| run.from.file == own);
        arrived.iter().try_for_each(|run| self.target.read_stored(run, span.start, buffer))?;
        self.ingredients.holders.read(&Recipe::from_iter(local), span, buffer)
    }
}

/// The blocks of a span, from wherever each lies now.
struct Gathering<'a> {
    assembly: &'a Assembly,
    local: &'a Recipe,
    arriving: &'a [Run<Place>],
    /// It was the target that could not be read, and not a holder.
    failed_here: Mutex<bool>,
}

impl Blocks for Gathering<'_> {
    fn read(&self, extent: Extent, buffer: &mut [u8]) -> Result<()> {
        let Assembly { target, ingredients, in_place, .. } = self.assembly;
        let here = |_: &Failure| *self.failed_here.lock() = true;
        for run in self.local.within(extent) {
            let part = &mut buffer[run.extent().in_buffer(extent.start)];
            if in_place.read().contains(&run.at) {
                target.read(run.at, part).inspect_err(here)?;
            } else {
                ingredients.holders.read(self.local, run.extent(), part)?;
            }
        }
        self.arriving.iter().try_for_each(|run| target.read_run(run, extent.start, buffer)).inspect_err(here)
    }
}
