//! Does a job.

use std::ops::Range;

use blockferry_model::{
    block::{Blocks, Extent},
    delivery::Level,
    failure::Result,
};
use parking_lot::Mutex;
use rangemap::RangeSet;
use rayon::prelude::*;
use rustc_hash::FxHashMap;

use super::{Job, Patcher, Rank, survey::Found, window::Window};
use crate::{
    FRAME_BLOCKS, Parcel, Pulse, Sequence, Strength,
    delta::{Delta, Excerpt, Matcher, SHORTEST, between},
    parcel::{self, Base, Head, Layout, Packing, SECTION_BYTES},
    stream::Recipe,
};

/// So many new bytes share a window, whose tables then fit in the processor's cache.
const STRETCH_BYTES: usize = 1 << 20;
/// Stands for the offered pieces among the numbers of references.
const OFFERED: u32 = u32::MAX;

impl Patcher {
    /// Gives one parcel, or several without streams if those turn out to gain nothing.
    pub fn pack(&self, job: &Job, strength: Strength, pulse: &Pulse) -> Result<Vec<Vec<u8>>> {
        let packer = Packer { patcher: self, rank: job.rank, strength, pulse };
        let layout = Layout::new(job.places.clone());
        if !job.streams.is_empty()
            && let Some(parcel) = packer.with_streams(&layout, &job.streams)?
        {
            return Ok(vec![parcel]);
        }
        let mut rest = RangeSet::from_iter(job.places.iter().map(|place| place.range()));
        let parts = std::iter::from_fn(|| Job::take_first(&mut rest, FRAME_BLOCKS));
        parts.map(|part| packer.without_streams(&Layout::new(part.places))).collect()
    }
}

/// A parcel that has some blocks of an image as they are.
pub fn verbatim(image: &Sequence, places: &[Extent]) -> Result<Vec<u8>> {
    let layout = Layout::new(places.into());
    let blocks = layout.read(image)?;
    let sections = Vec::from_iter(blocks.chunks(SECTION_BYTES).map(Delta::verbatim));
    parcel::encode(&Head::of(&layout, &blocks), &sections, Level(1))
}

struct Packer<'a> {
    patcher: &'a Patcher,
    rank: Rank,
    strength: Strength,
    pulse: &'a Pulse,
}

impl Packer<'_> {
    fn without_streams(&self, layout: &Layout) -> Result<Vec<u8>> {
        let blocks = layout.read(self.patcher.own())?;
        let head = Head::of(layout, &blocks);
        self.encode(head, &blocks, Some(layout))
    }

    fn with_streams(&self, layout: &Layout, streams: &[Found]) -> Result<Option<Vec<u8>>> {
        let blocks = layout.read(self.patcher.own())?;
        let mut head = Head::of(layout, &blocks);
        let mut body =
            Vec::with_capacity(streams.iter().map(|found| found.unpacked).sum::<usize>() + (1 << 20));
        for Found { stream, plain, unpacked, .. } in streams {
            self.pulse.go_on()?;
            let start = body.len();
            body.resize(start + plain.extent().buffer_len(), 0);
            let is_spooled = plain.read(plain.extent(), &mut body[start..]).is_ok();
            body.truncate(start + unpacked);
            let packed = stream.read(self.patcher.own())?;
            match is_spooled
                .then(|| Recipe::find(stream.format, &packed, &body[start..], self.pulse))
                .flatten()
            {
                Some(recipe) => {
                    head.packings.push(Packing { stream: stream.clone(), unpacked: *unpacked as u32, recipe })
                }
                None => body.truncate(start),
            }
        }
        if head.packings.is_empty() {
            return Ok(None);
        }
        for part in layout.outside(head.packings.iter().map(|packing| &packing.stream)) {
            body.extend_from_slice(&blocks[part]);
        }
        drop(blocks);
        // Reading it shows whether it keeps all the bounds.
        Ok(Some(self.encode(head, &body, None)?)
            .filter(|parcel| parcel.len() <= layout.bytes() && Parcel::parse(parcel).is_ok()))
    }

    /// `layout` is the body's, if that is blocks alone. It then has one section.
    fn encode(&self, mut head: Head, body: &[u8], layout: Option<&Layout>) -> Result<Vec<u8>> {
        let numbers = Mutex::new(FxHashMap::<u32, u32>::default());
        let section = |new: &[u8]| {
            let (mut excerpts, copied) = self.excerpts(new, layout)?;
            let mut numbers = numbers.lock();
            for excerpt in &mut excerpts {
                let next = numbers.len() as u32;
                excerpt.base = *numbers.entry(excerpt.base).or_insert(next);
            }
            drop(numbers);
            Delta::write(new, copied, &excerpts, self.strength)
        };
        // Two at a time, which bounds the memory.
        let mut sections = Vec::new();
        for pair in body.chunks(2 * SECTION_BYTES) {
            sections.extend(pair.par_chunks(SECTION_BYTES).map(section).collect::<Result<Vec<_>>>()?);
        }
        let mut used = Vec::from_iter(numbers.into_inner());
        used.sort_unstable_by_key(|&(_, number)| number);
        let base =
            |reference: u32| self.patcher.references.get(reference as usize).map(|each| each.base.clone());
        head.bases =
            used.into_iter().map(|(reference, _)| base(reference).unwrap_or(Base::Offered)).collect();
        parcel::encode(&head, &sections, self.strength.level)
    }

    /// The excerpts for one section, and their bytes in their places.
    fn excerpts(&self, new: &[u8], layout: Option<&Layout>) -> Result<(Vec<Excerpt>, Vec<u8>)> {
        let pieces =
            self.patcher.offered.matches(new).into_iter().filter(|matched| matched.bytes.len() >= SHORTEST);
        let mut excerpts = Vec::from_iter(pieces.map(|matched| Excerpt {
            at: matched.bytes.start,
            length: matched.bytes.len(),
            base: OFFERED,
            from: matched.pieces.start as u64,
        }));
        let (mut copied, mut window) = (vec![0; new.len()], Window::new(self.strength.search));
        let mut novel = RangeSet::from_iter(between(excerpts.iter().map(Excerpt::place), 0..new.len()));
        excerpts.iter().for_each(|piece| copied[piece.place()].copy_from_slice(&new[piece.place()]));

        for start in (0..new.len()).step_by(STRETCH_BYTES) {
            self.pulse.go_on()?;
            let stretch = start..new.len().min(start + STRETCH_BYTES);
            let moved = layout.and_then(|layout| self.patcher.moved(layout, new, stretch.clone()));
            for block in moved.into_iter().flatten() {
                if novel.gaps(&block.place()).next().is_none() {
                    novel.remove(block.place());
                    copied[block.place()].copy_from_slice(&new[block.place()]);
                    excerpts.push(block);
                }
            }
            let clip = |part: &Range<usize>| part.start.max(stretch.start)..part.end.min(stretch.end);
            let (novel, first) = (Vec::from_iter(novel.overlapping(&stretch).map(clip)), excerpts.len());
            window.gather(self.patcher, self.rank, new, &novel);
            let matcher = Matcher::new(&window.bytes, self.strength.search);
            for found in novel.into_iter().flat_map(|part| matcher.excerpts(new, part)) {
                for excerpt in window.trace(found) {
                    let from = found.from as usize + (excerpt.at - found.at);
                    copied[excerpt.place()].copy_from_slice(&window.bytes[from..][..excerpt.length]);
                    excerpts.push(excerpt);
                }
            }
            let exact = excerpts[first..].iter().filter(|each| copied[each.place()] == new[each.place()]);
            if let Some(layout) = layout {
                self.patcher.note_shift(layout, exact);
            }
        }
        excerpts.sort_by_key(|excerpt| excerpt.at);
        excerpts.dedup_by(|next, last| {
            let carries_on =
                (next.base, next.at, next.from) == (last.base, last.place().end, last.origin().end);
            (carries_on && next.base != OFFERED).then(|| last.length += next.length).is_some()
        });
        Ok((excerpts, copied))
    }
}
