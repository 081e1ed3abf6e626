//! Looks at all the wanted blocks before any is encoded: which streams are worth unpacking, and in what order all go.

use std::{
    cell::OnceCell,
    ops::Range,
    sync::{Arc, atomic::AtomicI64},
};

use blockferry_model::block::{Blocks, Extent, Position, bytes_in, count};
use rangemap::{RangeMap, RangeSet};
use rayon::prelude::*;
use rustc_hash::FxHashSet;

use super::{
    Job, Patcher, Rank, Reference, Scratch,
    shelf::Shelf,
    spool::Spool,
    survey::{Found, Survey},
};
use crate::{
    FRAME_BLOCKS, Pulse,
    parcel::{Base, ImageIndex, Layout, MAX_BASES_BYTES, MAX_BLOCKS_BYTES, OWN, SECTION_BYTES},
    sketch::Sketch,
    stream::Stream,
};

/// The new streams may unpack to so many times the wanted bytes, and the old ones to so many times the new, and a little.
const ALLOWED_TIMES: u64 = 8;
const ALLOWED_ANYWAY: u64 = 384 << 20;
/// So many blocks of a stream are held against the references.
const SAMPLED_BLOCKS: u64 = 256;
/// A job whose streams take longer than this to pack is begun before those that will be sent first.
const LONG_SECONDS: f64 = 1.5;

/// What time and memory are worth.
#[derive(Clone, Copy, Debug)]
pub struct Aim {
    /// A second of one core, at either end, must save so many bytes.
    pub bytes_a_second: f64,
    /// No job is to take more.
    pub memory: usize,
    pub cores: usize,
}

impl Aim {
    /// At the greatest effort, a second of work is still expected to save so many bytes.
    pub const LEAST_BYTES_A_SECOND: f64 = 5000.0;
    /// What all of a process's jobs have at the greatest effort.
    pub const MOST_MEMORY: usize = 720 << 20;
}

/// What a study needs from the machine that it runs on.
pub struct Surroundings<'a> {
    pub scratch: Arc<dyn Scratch>,
    /// The files of an image that lie in several pieces. It is a hint, and may be wrong.
    pub scattered: &'a (dyn Fn(ImageIndex) -> Vec<Vec<Range<u64>>> + Sync),
    pub pulse: &'a Pulse,
}

impl Patcher {
    /// Gives the jobs for the `wanted` blocks, in the order in which to begin them. They may lean on those `sent`.
    pub fn study(
        mut self,
        wanted: &RangeSet<Position>,
        sent: &RangeSet<Position>,
        aim: Aim,
        surroundings: &Surroundings,
    ) -> (Self, Vec<Job>) {
        let (old, new) = self.survey(wanted, surroundings);
        let arriving = sent.iter().chain(wanted.iter()).map(|range| (OWN, range.clone().into()));
        self.shelves.push(Shelf::whole(arriving, &self.references).into());
        let known = FxHashSet::from_iter(old.iter().map(|(_, found)| found.identity));
        self.shelve(old.iter().map(|(image, found)| (*image, found)));
        let first_new = self.shelve(new.iter().map(|found| (OWN, found)));

        let unmatched = self.unmatched_bytes(wanted, !new.is_empty());
        let worthy = new.into_par_iter().enumerate().filter(|(index, found)| {
            !known.contains(&found.identity)
                && self.saved_by(found, first_new + *index as u32, &unmatched)
                    > aim.bytes_a_second * 2.0 * found.seconds()
        });
        let mut jobs = jobs(wanted, worthy.map(|(_, found)| found).collect(), aim.memory);

        self.ranks.extend(sent.iter().map(|range| (range.clone(), 0)));
        self.ranks
            .extend(jobs.iter().flat_map(|job| job.places.iter().map(|place| (place.range(), job.rank))));
        for reference in &mut self.references {
            if let Base::Unpacked(OWN, stream) = &reference.base {
                reference.rank = rank_of(stream, &self.ranks);
            }
        }
        // Half the cores are left to keep the link busy.
        let mut early = 0..aim.cores.div_ceil(2);
        jobs.sort_by_cached_key(|job| !(job.seconds() > LONG_SECONDS && early.next().is_some()));
        (self, jobs)
    }

    /// The streams that the destination has, and those among the wanted blocks, smallest first.
    fn survey(
        &self,
        wanted: &RangeSet<Position>,
        around: &Surroundings,
    ) -> (Vec<(ImageIndex, Found)>, Vec<Found>) {
        let spool = &Spool::new(around.scratch.clone());
        let allowed = |bytes: u64| {
            AtomicI64::new((ALLOWED_ANYWAY + ALLOWED_TIMES * bytes).min(MAX_BASES_BYTES / 2) as i64)
        };
        let scattered = vec![OnceCell::new(); self.references.len()];
        let survey = |index: ImageIndex, blocks: &RangeSet<Position>, allowance: &AtomicI64, taken| {
            let image = &self.references[index as usize].blocks;
            let scattered = scattered[index as usize].get_or_init(|| (around.scattered)(index));
            Survey { image, scattered, spool, allowance, pulse: around.pulse }.streams(blocks, taken)
        };
        let mut new = survey(OWN, wanted, &allowed(bytes_in(count(wanted))), RangeSet::new());
        new.sort_by_key(|found| found.unpacked);

        let allowance = allowed(new.iter().map(|found| found.unpacked as u64).sum());
        let images = (OWN + 1..self.references.len() as ImageIndex).chain([OWN]).filter(|_| !new.is_empty());
        let old = images.flat_map(|index| {
            let taken =
                new.iter().filter(|_| index == OWN).flat_map(|found| found.stream.ranges.iter().cloned());
            let found = survey(index, &self.shelves[0].extents_in(index), &allowance, taken.collect());
            found.into_iter().map(move |found| (index, found))
        });
        (old.collect(), new)
    }

    /// Makes references of streams, and gives the first one's number.
    fn shelve<'a>(&mut self, streams: impl Iterator<Item = (ImageIndex, &'a Found)>) -> u32 {
        let first = self.references.len();
        self.references.extend(streams.map(|(image, found)| Reference {
            base: Base::Unpacked(image, found.stream.clone()),
            blocks: found.plain.clone(),
            bytes: found.unpacked as u64,
            rank: 0,
        }));
        let extents =
            (0..).zip(&self.references).skip(first).map(|(number, each)| (number, each.blocks.extent()));
        self.shelves.push(Shelf::whole(extents, &self.references).into());
        first as u32
    }

    /// The bytes of the wanted blocks, less those in offered pieces if that `matters`.
    fn unmatched_bytes(&self, wanted: &RangeSet<Position>, matters: bool) -> RangeSet<u64> {
        let mut unmatched: RangeSet<_> =
            wanted.iter().map(|range| range.start.offset()..range.end.offset()).collect();
        let mut rest = if matters && !self.offered.is_empty() { wanted.clone() } else { RangeSet::new() };
        let batches = Vec::from_iter(std::iter::from_fn(|| Job::take_first(&mut rest, FRAME_BLOCKS)));
        let matched = batches.into_par_iter().flat_map_iter(|batch| {
            let layout = Layout::new(batch.places);
            let matches = self.offered.matches(&layout.read(self.own()).unwrap_or_default());
            Vec::from_iter(matches.into_iter().flat_map(|matched| layout.in_image(matched.bytes)))
        });
        matched.collect::<Vec<_>>().into_iter().for_each(|range| unmatched.remove(range));
        unmatched
    }

    /// About how many fewer bytes go if a stream, which is this `reference`, is unpacked.
    fn saved_by(&self, found: &Found, reference: u32, unmatched: &RangeSet<u64>) -> f64 {
        let ranges = RangeSet::from_iter(found.stream.ranges.iter().cloned());
        let overlaps =
            ranges.iter().flat_map(|range| unmatched.overlapping(range).map(move |other| (range, other)));
        let as_it_is: u64 =
            overlaps.map(|(one, other)| one.end.min(other.end) - one.start.max(other.start)).sum();

        let whole = found.plain.extent();
        let samples = Vec::from_iter(
            whole.split(whole.blocks.div_ceil(SAMPLED_BLOCKS)).map(|part| part.start.extent(1)),
        );
        let is_novel = |sample: &&Extent| {
            let Ok(block) = found.plain.read_new(**sample) else { return true };
            let sketch = Sketch::of(&block);
            // A stream's literals lie in its own packed bytes too.
            let mut like =
                self.shelves.iter().flat_map(|shelf| shelf.resembling(&sketch)).map(|(spot, _)| spot);
            let is_itself =
                |position: Position| ranges.overlaps(&(position.offset()..(position + 1).offset()));
            like.all(|spot| spot.file == reference || spot.file == OWN && is_itself(spot.position))
        };
        let novel = samples.iter().filter(is_novel).count() as f64 / samples.len() as f64;
        // Offered pieces are sure savings, which unpacking would give up for a resemblance.
        let novel = if self.offered.is_empty() || 2 * as_it_is > found.stream.packed_bytes() {
            novel
        } else {
            novel.max(0.5)
        };
        as_it_is as f64
            - found.stream.packed_bytes() as f64 * novel * (1.0 - found.stream.format.speed_and_slack().1)
    }
}

/// The rank after which the destination can read a stream of the image itself.
///
/// A block that has none repeats another, and which is not known here. It may be one that comes last, unless it lies
/// within a stream that is otherwise there already.
fn rank_of(stream: &Stream, ranks: &RangeMap<Position, Rank>) -> Rank {
    let extents = Vec::from_iter(stream.ranges.iter().map(|range| Extent::touching(range.clone()).range()));
    let last =
        extents.iter().flat_map(|extent| ranks.overlapping(extent)).map(|(_, &rank)| rank).max().unwrap_or(0);
    let is_ranked = |extent: &Range<Position>| match last {
        0 => ranks.contains_key(&extent.start) && ranks.contains_key(&Position(extent.end.0 - 1)),
        _ => ranks.gaps(extent).next().is_none(),
    };
    if extents.iter().all(is_ranked) { last } else { Rank::MAX }
}

/// Blocks without streams go first, since streams such as an initrd are made of other files. Small streams share a job.
/// Of the large ones, those that the destination needs longest for go first.
fn jobs(wanted: &RangeSet<Position>, streams: Vec<Found>, memory: usize) -> Vec<Job> {
    let (mut small, mut large): (Vec<_>, Vec<_>) =
        streams.into_iter().partition(|found| found.unpacked < SECTION_BYTES / 4);
    small.sort_by_key(|found| found.stream.ranges[0].start);
    large.sort_by(|one, other| other.seconds().total_cmp(&one.seconds()));
    let (mut groups, mut filled) = (Vec::<Vec<Found>>::new(), usize::MAX);
    for found in small {
        let bytes = found.unpacked.max(bytes_in(count(&found.blocks())) as usize);
        match groups.last_mut().filter(|_| filled.saturating_add(bytes) <= SECTION_BYTES) {
            Some(group) => (group.push(found), filled += bytes),
            None => (groups.push(vec![found]), filled = bytes),
        };
    }
    let (mut plain, mut with_streams) = (wanted.clone(), Vec::new());
    for streams in groups.into_iter().chain(large.into_iter().map(|found| vec![found])) {
        let blocks = RangeSet::from_iter(streams.iter().flat_map(Found::blocks));
        let places = blocks.into_iter().flat_map(|range| Extent::from(range).among(&plain));
        let job = Job { rank: 0, places: places.collect(), streams };
        let bytes: usize = job.places.iter().map(|place| place.buffer_len()).sum();
        if (1..=MAX_BLOCKS_BYTES).contains(&bytes) && job.weight() <= memory {
            job.places.iter().for_each(|place| plain.remove(place.range()));
            with_streams.push(job);
        }
    }
    let plain = std::iter::from_fn(|| Job::take_first(&mut plain, FRAME_BLOCKS));
    plain.chain(with_streams).zip(1..).map(|(job, rank)| Job { rank, ..job }).collect()
}
