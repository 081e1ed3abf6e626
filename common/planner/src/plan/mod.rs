//! Decides where each block of an image comes from.

mod among;
mod references;
mod suppliers;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, btree_map::Entry},
    ops::Range,
};

pub use among::{Holder, Numbering, plan_among};
use blockferry_model::{
    block::Position,
    failure::Result,
    ids::ImageId,
    plan::Overlap,
    runs::{Place, Run, Runs},
};
use rangemap::RangeMap;
use suppliers::{Choice, Supplier};

use crate::matrix::{Cluster, ImageNumber, ImageSet, Layout, clip, ids_of};

/// A library's holdings as columns of the matrix.
#[derive(Clone, Default)]
pub struct Shelf {
    pub sound: ImageSet,
    pub suspect: ImageSet,
}

pub struct Situation<'a> {
    pub image: (ImageNumber, ImageId),
    pub layout: &'a Layout,
    /// The image's clusters.
    pub clusters: &'a [Cluster],
    /// What the destination holds.
    pub here: &'a Shelf,
    /// What each possible source holds.
    pub sources: &'a [ImageSet],
}

/// Gives the layouts of the few holders that a plan comes to use.
pub trait Layouts {
    fn load(&mut self, image: ImageNumber) -> Result<(ImageId, Layout)>;
}

#[derive(Default)]
pub struct Steps {
    pub reused: Runs,
    pub arriving: Runs,
    pub parts: Vec<Part>,
    /// Missing blocks that no source has.
    pub unsupplied: u64,
}

#[derive(Default)]
pub struct Part {
    /// An index into the situation's sources.
    pub source: usize,
    pub sends: Runs,
    pub references: Runs,
    pub dropped: Runs,
}

/// Loads each layout once.
struct Loaded<'a> {
    layouts: &'a mut dyn Layouts,
    loaded: BTreeMap<ImageNumber, (ImageId, Layout)>,
}

impl Loaded<'_> {
    fn get(&mut self, image: ImageNumber) -> Result<&(ImageId, Layout)> {
        Ok(match self.loaded.entry(image) {
            Entry::Occupied(loaded) => loaded.into_mut(),
            Entry::Vacant(unread) => unread.insert(self.layouts.load(image)?),
        })
    }
}

/// Where block ids lie in an image. It is the same for all ids of a run, so runs join up in a map.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Shift {
    image: ImageId,
    by: i64,
}

impl Shift {
    fn new(image: ImageId, id: u64, position: Position) -> Self {
        Self { image, by: position.0 as i64 - id as i64 }
    }

    fn place(self, id: u64) -> Place {
        Place { file: self.image, position: Position(id.wrapping_add_signed(self.by)) }
    }
}

pub fn plan(situation: &Situation, layouts: &mut dyn Layouts) -> Result<Steps> {
    let (number, image) = situation.image;
    let mut layouts =
        Loaded { layouts, loaded: BTreeMap::from([(number, (image, situation.layout.clone()))]) };
    let choice = Choice::make(situation);
    let located = locate(&choice, &mut layouts)?;

    let mut steps = Steps { unsupplied: choice.unsupplied, ..Steps::default() };
    let (mut sends, mut first_seen) = (BTreeMap::<usize, Runs>::new(), RangeMap::<u64, Shift>::new());
    for run in situation.layout.iter() {
        let part = |ids: &Range<u64>, from| run.redirected(ids.start - run.from.0, ids.end - ids.start, from);
        for (ids, supply) in segments(&located, ids_of(run)) {
            if let Some((Supplier::Destination, shift)) = supply {
                steps.reused.push(part(&ids, shift.place(ids.start)));
                continue;
            }
            for (ids, earlier) in segments(&first_seen, ids) {
                let at = run.at + (ids.start - run.from.0);
                let first = earlier.unwrap_or(Shift::new(image, ids.start, at));
                steps.arriving.push(part(&ids, first.place(ids.start)));
                if let (None, Some((Supplier::Source(source), shift))) = (earlier, supply) {
                    let extent = at.extent(ids.end - ids.start);
                    sends.entry(source).or_default().push(Run::new(extent, shift.place(ids.start)));
                }
                first_seen.insert(ids, first);
            }
        }
    }

    // A source that holds the image itself stands by even with nothing to send, in case a span fails.
    let holds_image = |source: &usize| situation.sources[*source].contains(number.0);
    if !situation.layout.is_empty() && !sends.keys().any(holds_image) {
        sends.extend((0..situation.sources.len()).find(holds_image).map(|source| (source, Runs::default())));
    }
    for (source, sends) in sends {
        let mut part = Part { source, sends, ..Part::default() };
        references::choose(situation, &choice, &steps.reused, &mut part, &mut layouts)?;
        steps.parts.push(part);
    }
    Ok(steps)
}

/// How much of what a site lacks of an image, whose `clusters` these are, each of the `others` has too.
pub fn overlap(clusters: &[Cluster], here: &Shelf, others: &[Option<ImageNumber>]) -> Overlap {
    let held = &here.sound | &here.suspect;
    let mut overlap = Overlap { missing: 0, shared: vec![0; others.len()] };
    for cluster in clusters.iter().filter(|cluster| cluster.images.is_disjoint(&held)) {
        let blocks = cluster.blocks.len();
        overlap.missing += blocks;
        for (other, shared) in others.iter().zip(&mut overlap.shared) {
            if other.is_some_and(|other| cluster.images.contains(other.0)) {
                *shared += blocks;
            }
        }
    }
    overlap
}

/// Finds each supplied block in the holder that was chosen for it.
fn locate(choice: &Choice, layouts: &mut Loaded) -> Result<RangeMap<u64, (Supplier, Shift)>> {
    let mut located = RangeMap::new();
    for (&(supplier, holder), wanted) in &choice.blocks {
        let (mut wanted, (image, layout)) = (wanted.clone(), layouts.get(holder)?);
        for run in layout.iter() {
            let (ids, shift) = (ids_of(run), Shift::new(*image, run.from.0, run.at));
            wanted.overlapping(&ids).for_each(|found| located.insert(clip(found, &ids), (supplier, shift)));
            wanted.remove(ids);
        }
    }
    Ok(located)
}

/// Cuts `range` where the map's value changes, with its gaps too, in order.
fn segments<V: Copy + Eq>(map: &RangeMap<u64, V>, range: Range<u64>) -> Vec<(Range<u64>, Option<V>)> {
    let mapped = map.overlapping(&range).map(|(part, value)| (clip(part, &range), Some(*value)));
    let mut segments: Vec<_> = mapped.chain(map.gaps(&range).map(|gap| (gap, None))).collect();
    segments.sort_unstable_by_key(|(part, _)| part.start);
    segments
}
