//! Finds an image's blocks in the images of a library: whole spans by their names, and then single blocks by hints.
//!
//! A hint is a guess. Where it is wrong the span fails its check, and is fetched.

use blockferry_library::{Library, manifest::Manifest};
use blockferry_model::{
    block::Extent,
    failure::Result,
    ids::ImageId,
    manifest::{NodeName, Outline, Prefix, prefix},
    runs::Run,
};
use blockferry_planner::{
    matrix::{BlockId, Layout, ids_of},
    plan::{Holder, Steps, plan_among},
};
use rangemap::RangeSet;
use rustc_hash::FxHashMap;

/// So many blocks are looked for in one pass over the manifests, which bounds the memory.
const BATCH_BLOCKS: u64 = 1 << 21;

/// A library's images, the newest first.
#[derive(Default)]
pub(super) struct Holders {
    pub(super) sound: Vec<ImageId>,
    pub(super) suspect: Vec<ImageId>,
}

impl Holders {
    pub(super) fn of(library: &Library, unusable: &[ImageId]) -> Result<Self> {
        let inventory = library.records.inventory()?;
        let mut images =
            Vec::from_iter(inventory.records.keys().copied().filter(|image| !unusable.contains(image)));
        images.sort_by_key(|image| std::cmp::Reverse(inventory.records[image].added));
        let (sound, suspect) = images.into_iter().partition(|image| inventory.holdings[image].is_sound());
        Ok(Self { sound, suspect })
    }
}

pub(super) struct Finder {
    library: Library,
    holders: Vec<ImageId>,
    outline: Outline,
    /// The blocks to find.
    layout: Layout,
    unfound: RangeSet<u64>,
    found: Vec<Holder>,
}

impl Finder {
    pub(super) fn new(library: Library, holders: Vec<ImageId>, outline: Outline, layout: Layout) -> Self {
        let unfound = layout.iter().map(ids_of).collect();
        Self { library, holders, outline, layout, unfound, found: Vec::new() }
    }

    pub(super) fn find_spans(&mut self) {
        let spans =
            self.outline.named_spans().filter(|&(extent, _)| self.layout.within(extent).next().is_some());
        let mut wanted = FxHashMap::<NodeName, Extent>::from_iter(spans.map(|(extent, name)| (name, extent)));
        let layout = self.layout.clone();
        self.search(|manifest, found| {
            manifest.for_each_span(|start, name, node| {
                if let Some(extent) =
                    wanted.remove(&name).filter(|extent| extent.blocks == node.fingerprints.len() as u64)
                {
                    layout
                        .within(extent)
                        .for_each(|run| found.push(Run { at: start + (run.at - extent.start), ..run }));
                }
            })
        });
    }

    /// The ids that are worth asking hints for.
    pub(super) fn batches_to_look_for(&self) -> Vec<RangeSet<u64>> {
        let (mut batches, mut room) = (Vec::<RangeSet<u64>>::new(), 0);
        for mut ids in self.unfound.iter().filter(|_| !self.holders.is_empty()).cloned() {
            while !ids.is_empty() {
                if room == 0 {
                    batches.push(RangeSet::new());
                    room = BATCH_BLOCKS;
                }
                let taken = room.min(ids.end - ids.start);
                batches.last_mut().into_iter().for_each(|batch| batch.insert(ids.start..ids.start + taken));
                (ids.start, room) = (ids.start + taken, room - taken);
            }
        }
        batches
    }

    pub(super) fn find_blocks(mut self, mut hints: FxHashMap<Prefix, BlockId>) -> Self {
        self.search(|manifest, found| {
            manifest.for_each_block(|at, fingerprint| {
                hints
                    .remove(&prefix(fingerprint))
                    .into_iter()
                    .for_each(|id| found.push(Run::new(at.extent(1), id)))
            })
        });
        self
    }

    pub(super) fn into_steps(self) -> Result<Steps> {
        plan_among(self.outline.image(), &self.layout, self.found)
    }

    /// Has `look` lay out what each holder has of what is left. A manifest that cannot be read costs only bytes.
    fn search(&mut self, mut look: impl FnMut(&Manifest, &mut Layout) -> Result<()>) {
        for &image in &self.holders {
            if self.unfound.is_empty() {
                break;
            }
            let mut layout = Layout::default();
            if let Err(failure) =
                self.library.manifests.open(image).and_then(|manifest| look(&manifest, &mut layout))
            {
                self.library
                    .directory
                    .warn_once(format!("the blocks of {image} cannot be reused: {failure}"));
            }
            layout.iter().for_each(|run| self.unfound.remove(ids_of(run)));
            self.found.extend((!layout.is_empty()).then_some(Holder { image, layout, is_at_source: false }));
        }
    }
}
