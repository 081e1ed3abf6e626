//! Lists of runs, which say where each block of something comes from.
//!
//! A layout, a plan's steps, a staged image's recipe and a link's wanted blocks are all such lists.

use std::collections::{BTreeMap, BTreeSet};

use blockferry_proto as proto;
use serde::{Deserialize, Serialize};

use crate::{
    block::{Extent, MAX_BLOCKS, Position},
    failure::{Malformed, ensure, required},
    ids::{ImageId, parse_all, texts},
};

/// The most runs that an image's layout may have.
pub const MAX_RUNS: usize = 1 << 26;
/// The most runs in all the lists of one plan, or of one request. It bounds what a peer can make us keep in memory.
pub const MAX_LISTED_RUNS: usize = 1 << 24;
const RUNS_PER_MESSAGE: usize = 16_384;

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

impl Runs {
    /// Encodes the list, in messages of bounded size.
    pub fn to_messages(&self) -> impl Iterator<Item = proto::Runs> {
        let mut end = Position(0);
        self.0.chunks(RUNS_PER_MESSAGE).map(move |runs| {
            let mut message = proto::Runs::default();
            let (mut images, mut indexes, mut previous) = (Vec::new(), BTreeMap::new(), 0);
            for run in runs {
                message.gaps.push(run.at - end);
                message.lengths.push(run.blocks);
                message.holders.push(*indexes.entry(run.from.file).or_insert_with(|| {
                    images.push(run.from.file);
                    images.len() as u32 - 1
                }));
                message.shifts.push(run.from.position.0 as i64 - previous);
                message.repeats.push(run.repeats);
                (end, previous) = (run.extent().end(), run.from.position.0 as i64);
            }
            proto::Runs { images: texts(images), ..message }
        })
    }

    /// Checks one of those messages, and adds its runs.
    pub fn extend_from(&mut self, message: &proto::Runs) -> Result<(), Malformed> {
        let images: Vec<ImageId> = parse_all(&message.images)?;
        let count = message.gaps.len();
        let lengths =
            [message.lengths.len(), message.holders.len(), message.shifts.len(), message.repeats.len()];
        ensure(lengths == [count; 4], "the lists of a set of runs differ in length")?;
        ensure(self.len() + count <= MAX_LISTED_RUNS, "there are too many runs")?;
        let mut start = 0_u64;
        for index in 0..count {
            let extent =
                Extent::checked(self.end().0.saturating_add(message.gaps[index]), message.lengths[index])?;
            start = start.wrapping_add_signed(message.shifts[index]);
            ensure(start < MAX_BLOCKS, "a run is read from past the largest image")?;
            let file = *required(images.get(message.holders[index] as usize))?;
            let run = Run::new(extent, Place { file, position: Position(start) });
            self.push(Run { repeats: message.repeats[index], ..run });
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

    use super::*;

    fn expand(runs: impl Iterator<Item = Run<Place>>) -> Vec<(Position, Place)> {
        let block =
            |run: Run<Place>, index| (run.at + index, run.from.advanced(if run.repeats { 0 } else { index }));
        runs.flat_map(|run| (0..run.blocks).map(move |index| block(run, index))).collect()
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..Default::default() })]

        #[test]
        fn joining_cutting_and_sending_keep_every_blocks_origin(
            parts in vec((0..2_u64, 1..4_u64, 0..2_u128, 0..5_u64, any::<bool>()), 0..40),
            (start, blocks) in (0..80_u64, 1..40_u64),
        ) {
            let (mut runs, mut model) = (Runs::default(), Vec::new());
            for (gap, blocks, image, position, repeats) in parts {
                let from = Place { file: ImageId(uuid::Uuid::from_u128(image)), position: Position(position) };
                let run = Run { at: runs.end() + gap, blocks, from, repeats };
                model.extend(expand([run].into_iter()));
                runs.push(run);
            }
            let mut received = Runs::default();
            runs.to_messages().for_each(|message| received.extend_from(&message).unwrap());
            prop_assert_eq!(&expand(received.iter().copied()), &model);
            let window = Position(start).extent(blocks);
            model.retain(|(at, _)| window.range().contains(at));
            prop_assert_eq!(expand(runs.within(window)), model);
        }
    }
}
