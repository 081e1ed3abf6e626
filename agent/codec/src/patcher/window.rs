//! Gathers the parts of the references that some new bytes resemble, so that they can be searched at once.

use std::{cmp::Reverse, collections::BTreeMap, ops::Range};

use blockferry_model::block::{BLOCK, Buffer, Extent, Position};
use rangemap::RangeSet;
use rustc_hash::FxHashMap;

use super::{Patcher, Rank};
use crate::{
    delta::{Excerpt, SHORTEST, Search},
    parcel::OWN,
    sketch::Sketch,
};

/// For each kind of search, the most blocks in a window. That bounds the work where matches lie all over.
const MOST_BLOCKS: [u64; 3] = [896, 2048, 2048];
/// How many blocks on each side of a match go with it.
const REACHES: [u64; 3] = [2, 3, 4];
/// And the longest gap between matches that does. Its samples may have led to some other place that is much alike.
const BRIDGES: [u64; 3] = [32, 48, 48];

pub(super) struct Window {
    pub(super) bytes: Buffer,
    search: Search,
    /// Each is an excerpt of a reference, and together they fill the window.
    parts: Vec<Excerpt>,
}

impl Window {
    pub(super) fn new(search: Search) -> Self {
        Self {
            bytes: Buffer::with_room(MOST_BLOCKS[search as usize] as usize * BLOCK),
            search,
            parts: Vec::new(),
        }
    }

    /// Fills it for the `novel` stretches of `new`, with what a job of this rank may lean on.
    pub(super) fn gather(&mut self, patcher: &Patcher, rank: Rank, new: &[u8], novel: &[Range<usize>]) {
        self.bytes.clear();
        self.parts.clear();
        for (number, chosen) in patcher.elect(rank, new, novel, self.search) {
            let reference = &patcher.references[number as usize];
            for extent in chosen.into_iter().flat_map(|range| patcher.usable(rank, number, range.into())) {
                let (at, from) = (self.bytes.len(), extent.start.offset());
                // What cannot be read only costs some compression.
                if reference.blocks.append(extent, &mut self.bytes).is_ok() {
                    self.parts.push(Excerpt {
                        at,
                        length: extent.bytes_within(reference.bytes) as usize,
                        base: number,
                        from,
                    });
                }
            }
        }
    }

    /// An excerpt of the window as excerpts of the references.
    pub(super) fn trace(&self, excerpt: Excerpt) -> impl Iterator<Item = Excerpt> {
        let (start, end) = (excerpt.from as usize, excerpt.origin().end as usize);
        let parts = self.parts[self.parts.partition_point(|part| part.place().end <= start)..].iter();
        let traced = parts.take_while(move |part| part.at < end).map(move |part| {
            let shared = start.max(part.at)..end.min(part.place().end);
            let from = part.from + (shared.start - part.at) as u64;
            Excerpt { at: excerpt.at + shared.start - start, length: shared.len(), base: part.base, from }
        });
        traced.filter(|excerpt| excerpt.length >= SHORTEST)
    }
}

impl Patcher {
    /// For each reference, the blocks with the most samples in common with the new ones, and their neighbours.
    fn elect(
        &self,
        rank: Rank,
        new: &[u8],
        novel: &[Range<usize>],
        search: Search,
    ) -> BTreeMap<u32, RangeSet<Position>> {
        let blocks: RangeSet<usize> =
            novel.iter().map(|part| part.start / BLOCK..part.end.div_ceil(BLOCK)).collect();
        let mut votes = FxHashMap::<_, u32>::default();
        for block in blocks.into_iter().flatten() {
            let sketch = Sketch::of(&new[block * BLOCK..new.len().min((block + 1) * BLOCK)]);
            for (spot, reach) in self.shelves.iter().flat_map(|shelf| shelf.resembling(&sketch)) {
                *votes.entry((spot.file, spot.position, reach)).or_default() += 1;
            }
        }
        let mut ranked = Vec::from_iter(votes);
        ranked.retain(|&((number, block, _), _)| !self.usable(rank, number, block.extent(1)).is_empty());
        ranked.sort_unstable_by_key(|&(spot, votes)| (Reverse(votes), spot));
        let (mut chosen, mut total, most) =
            (BTreeMap::<_, RangeSet<_>>::new(), 0, MOST_BLOCKS[search as usize]);
        for ((number, block, reach), _) in ranked {
            let reach = reach.max(REACHES[search as usize]);
            let (chosen, around) = (
                chosen.entry(number).or_default(),
                Position(block.0.saturating_sub(reach))..block + reach + 1,
            );
            total += chosen.gaps(&around).map(|gap| gap.end - gap.start).sum::<u64>();
            if total > most {
                break;
            }
            chosen.insert(around);
        }
        for chosen in chosen.values_mut() {
            let gaps = Vec::from_iter(
                chosen.iter().zip(chosen.iter().skip(1)).map(|(one, next)| one.end..next.start),
            );
            for gap in gaps.into_iter().filter(|gap| gap.end - gap.start <= BRIDGES[search as usize]) {
                total += gap.end - gap.start;
                chosen.extend(Some(gap).filter(|_| total <= most));
            }
        }
        chosen
    }

    /// The parts of an extent of a reference that the destination has by the time a job of this rank is opened.
    fn usable(&self, rank: Rank, number: u32, extent: Extent) -> Vec<Extent> {
        let reference = &self.references[number as usize];
        let Some(extent) = extent.overlap(reference.blocks.extent()).filter(|_| reference.rank < rank) else {
            return Vec::new();
        };
        if number != OWN {
            return vec![extent];
        }
        let earlier = self.ranks.overlapping(extent.range()).filter(|&(_, &other)| other < rank);
        let parts = earlier.filter_map(|(range, _)| extent.overlap(range.clone().into())).map(Extent::range);
        RangeSet::from_iter(parts).into_iter().map(Extent::from).collect()
    }
}
