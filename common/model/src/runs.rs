//! Lists of runs, which say where each block of something comes from.
//!
//! A layout, a plan's steps, a staged image's recipe and a link's wanted blocks are all such lists.

use std::collections::BTreeSet;

use serde::{Deserialize, Serialize};

use crate::{
    block::{Extent, Position},
    ids::ImageId,
};

/// The most runs that an image's layout may have.
pub const MAX_RUNS: usize = 1 << 26;
/// The most runs in all the lists of one plan, or of one request. It bounds what a peer can make us keep in memory.
pub const MAX_LISTED_RUNS: usize = 1 << 24;

/// Where a block comes from, such that the next block comes from the next place.
pub trait Origin: Copy + Eq {
    fn advanced(self, blocks: u64) -> Self;
}

impl Origin for Position {
    fn advanced(self, blocks: u64) -> Self {
        self + blocks
    }
}

/// A position within one of several files.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Place<F = ImageId> {
    pub file: F,
    pub position: Position,
}

impl<F: Copy + Eq> Origin for Place<F> {
    fn advanced(self, blocks: u64) -> Self {
        Self { position: self.position + blocks, ..self }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Run<O> {
    pub at: Position,
    pub blocks: u64,
    pub from: O,
    /// The run is the one block at `from`, over and over.
    pub repeats: bool,
}

impl<O: Origin> Run<O> {
    pub fn new(extent: Extent, from: O) -> Self {
        Self { at: extent.start, blocks: extent.blocks, from, repeats: false }
    }

    pub fn extent(&self) -> Extent {
        self.at.extent(self.blocks)
    }

    /// How many blocks it reads.
    pub fn distinct(&self) -> u64 {
        if self.repeats { 1 } else { self.blocks }
    }

    /// The same run, read from somewhere else.
    pub fn with_origin<P>(&self, from: P) -> Run<P> {
        Run { at: self.at, blocks: self.blocks, from, repeats: self.repeats }
    }

    /// The part of this run that reads `blocks` blocks after skipping `skipped`, with a new origin for them.
    pub fn redirected<P>(&self, skipped: u64, blocks: u64, from: P) -> Run<P> {
        if self.repeats {
            self.with_origin(from)
        } else {
            Run { at: self.at + skipped, blocks, from, repeats: false }
        }
    }

    fn clipped(&self, to: Extent) -> Self {
        let extent = Extent::from(self.at.max(to.start)..self.extent().end().min(to.end()));
        let from = if self.repeats { self.from } else { self.from.advanced(extent.start - self.at) };
        Self { repeats: self.repeats, ..Self::new(extent, from) }
    }
}

/// Runs in order of position, none overlapping.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Runs<O = Place>(Vec<Run<O>>);

impl<O> Default for Runs<O> {
    fn default() -> Self {
        Self(Vec::new())
    }
}

impl<O: Origin> Runs<O> {
    /// Adds a run after all others, joining it to the last where it carries that on.
    pub fn push(&mut self, run: Run<O>) {
        assert!(run.at >= self.end(), "runs are pushed in order");
        let run = Run { repeats: run.repeats && run.blocks > 1, ..run };
        match self.0.last_mut().filter(|last| last.extent().end() == run.at) {
            Some(last) if !last.repeats && !run.repeats && last.from.advanced(last.blocks) == run.from => {
                last.blocks += run.blocks;
            }
            Some(last) if last.distinct() == 1 && run.distinct() == 1 && last.from == run.from => {
                last.blocks += run.blocks;
                last.repeats = true;
            }
            _ => self.0.push(run),
        }
    }

    /// Adds blocks right after the last run, and returns where they went.
    pub fn append(&mut self, from: O, blocks: u64) -> Extent {
        let extent = self.end().extent(blocks);
        self.push(Run::new(extent, from));
        extent
    }

    pub fn end(&self) -> Position {
        self.0.last().map_or(Position(0), |last| last.extent().end())
    }

    pub fn iter(&self) -> std::slice::Iter<'_, Run<O>> {
        self.0.iter()
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn blocks(&self) -> u64 {
        self.iter().map(|run| run.blocks).sum()
    }

    /// The runs that lie within `extent`, cut to it.
    pub fn within(&self, extent: Extent) -> impl Iterator<Item = Run<O>> {
        let first = self.0.partition_point(|run| run.extent().end() <= extent.start);
        self.0[first..]
            .iter()
            .take_while(move |run| run.at < extent.end())
            .map(move |run| run.clipped(extent))
    }

    pub fn covers(&self, extent: Extent) -> bool {
        self.within(extent).map(|run| run.blocks).sum::<u64>() == extent.blocks
    }
}

impl<F: Copy + Ord> Runs<Place<F>> {
    pub fn files(&self) -> BTreeSet<F> {
        self.iter().map(|run| run.from.file).collect()
    }
}

impl Runs {
    /// `image`, and then the others that these runs read, in the order of their uuids.
    pub fn images_beside(&self, image: ImageId) -> Vec<ImageId> {
        [image].into_iter().chain(self.files().into_iter().filter(|&other| other != image)).collect()
    }

    /// Runs that read these extents of an image from where they are in it.
    pub fn in_place(image: ImageId, extents: impl IntoIterator<Item = Extent>) -> Self {
        let run = |extent: Extent| Run::new(extent, Place { file: image, position: extent.start });
        extents.into_iter().map(run).collect()
    }
}

/// Collects runs that do not overlap, in any order.
impl<O: Origin> FromIterator<Run<O>> for Runs<O> {
    fn from_iter<I: IntoIterator<Item = Run<O>>>(runs: I) -> Self {
        let mut sorted: Vec<_> = runs.into_iter().collect();
        sorted.sort_unstable_by_key(|run| run.at);
        let mut runs = Self::default();
        sorted.into_iter().for_each(|run| runs.push(run));
        runs
    }
}
