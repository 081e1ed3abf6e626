//! Finds which of an image's blocks a depot has already.
//!
//! Hints say where to look, and digests decide. SHA-1 would not do for that: a collision would be stored for good.

use std::ops::Range;

use blockferry_host::task::blocking;
use blockferry_model::{
    block::{BLOCK, Position},
    failure::{Kind, Result},
    manifest::{Prefix, Span, prefix},
    runs::Run,
};
use blockferry_planner::matrix::{BlockId, Layout};
use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use rangemap::RangeSet;
use rayon::prelude::*;
use rustc_hash::FxHashSet;

use super::subject::Subject;
use crate::{
    depot::{Depot, Part},
    format::{Digest, Pack, digest},
    store::AT_ONCE,
    survey::Survey,
};

const SPANS_AT_ONCE: usize = 1024;

/// An image's blocks that are not zeros. A block's number is its place among those.
pub(super) struct Census {
    spans: Vec<Span>,
    /// By hint, then digest, then number.
    blocks: Vec<(Prefix, Digest, u32)>,
    /// By number.
    homes: Vec<Home>,
    /// Those that some block lies in.
    packs: Vec<Pack>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Home {
    None,
    /// That of this earlier block, which is the same.
    As(u32),
    /// A pack and a slot in it.
    In(u32, u32),
}

/// Where each block is to lie. The new packs come first, so the new blocks have the first ids.
pub(super) struct Placement {
    pub(super) layout: Layout,
    pub(super) new: RangeSet<Position>,
    pub(super) new_blocks: u64,
    pub(super) old_packs: Vec<Pack>,
}

impl Census {
    pub(super) fn of(subject: &Subject) -> Result<Self> {
        let count = u32::try_from(subject.manifest.blocks())
            .map_err(|_| Kind::Usage.because("the image is too large for a depot"))?;
        let (spans, mut blocks) = (subject.outline.spans(), Vec::with_capacity(count as usize));
        subject.manifest.for_each_block(|_, fingerprint| {
            blocks.push((prefix(fingerprint), Digest::default(), blocks.len() as u32))
        })?;
        let mut rest = blocks.iter_mut();
        for spans in spans.chunks(SPANS_AT_ONCE) {
            let digests = spans
                .par_iter()
                .map(|span| Ok(Vec::from_iter(subject.read(span)?.chunks(BLOCK).map(digest))));
            for (digest, block) in digests.collect::<Result<Vec<_>>>()?.into_iter().flatten().zip(&mut rest) {
                block.1 = digest;
            }
        }
        blocks.par_sort_unstable();
        let mut homes = vec![Home::None; blocks.len()];
        for same in blocks.chunk_by(|one, other| (one.0, one.1) == (other.0, other.1)) {
            same[1..].iter().for_each(|block| homes[block.2 as usize] = Home::As(same[0].2));
        }
        blocks.dedup_by_key(|block| (block.0, block.1));
        Ok(Self { spans: spans.into(), blocks, homes, packs: Vec::new() })
    }

    /// Looks in the packs of the latest images first. One that is damaged or missing has nothing.
    pub(super) async fn find_in(
        mut self,
        depot: &Depot,
        survey: &Survey,
        warn: &(dyn Fn(String) + Sync),
    ) -> Result<Self> {
        let (mut entries, mut seen) = (Vec::from_iter(survey.entries.values()), FxHashSet::default());
        entries.sort_by_key(|entry| std::cmp::Reverse(entry.published));
        let packs = entries.iter().flat_map(|entry| &entry.packed).flat_map(|packed| &packed.packs);
        let packs = Vec::from_iter(packs.copied().filter(|pack| seen.insert(pack.object)));
        let read = async |pack: Pack, bytes: Range<u64>| match depot
            .read(pack.object, bytes)
            .try_collect::<Vec<Bytes>>()
            .await
        {
            Ok(parts) => Ok(parts.concat()),
            Err(failure) => match depot.about_object(Part::Pack, pack.object, failure) {
                failure if failure.kind == Kind::Interrupted => Err(failure),
                failure => {
                    warn(format!("{failure}; what this image needs of it is stored again"));
                    Ok(Vec::new())
                }
            },
        };
        for packs in packs.chunks(AT_ONCE) {
            let hints = packs.iter().map(|&pack| read(pack, pack.hints(0..pack.blocks)));
            let hints: Vec<_> = stream::iter(Vec::from_iter(hints)).buffered(AT_ONCE).try_collect().await?;
            let likely;
            (self, likely) = blocking(move || {
                let likely = Vec::from_iter(hints.into_iter().map(|hints| (self.likely(&hints), hints)));
                (self, likely)
            })
            .await;
            let digests = packs.iter().zip(likely).map(async |(&pack, (slots, hints))| {
                let digests = if slots.is_empty() {
                    Vec::new()
                } else {
                    read(pack, pack.digests(slots.clone())).await?
                };
                Result::<_>::Ok((pack, slots, hints, digests))
            });
            let found: Vec<_> = stream::iter(Vec::from_iter(digests)).buffered(AT_ONCE).try_collect().await?;
            self = blocking(move || {
                found.iter().for_each(|(pack, slots, hints, digests)| {
                    self.settle_in(*pack, slots.start, hints, digests)
                });
                self
            })
            .await;
        }
        Ok(self)
    }

    fn homeless(&self, hint: &Prefix) -> impl Iterator<Item = &(Prefix, Digest, u32)> {
        let alike = self.blocks[self.blocks.partition_point(|block| block.0 < *hint)..].iter();
        alike
            .take_while(move |block| block.0 == *hint)
            .filter(|block| self.homes[block.2 as usize] == Home::None)
    }

    /// From the first to the last slot whose hint fits a block that has no home yet.
    fn likely(&self, hints: &[u8]) -> Range<u64> {
        let (hints, fits) = (hints.as_chunks().0, |hint| self.homeless(hint).next().is_some());
        let first = hints.iter().position(fits);
        first
            .and_then(|first| Some(first as u64..hints.iter().rposition(fits)? as u64 + 1))
            .unwrap_or_default()
    }

    fn settle_in(&mut self, pack: Pack, first: u64, hints: &[u8], digests: &[u8]) {
        let (slots, mut is_used) = ((0..).zip(hints.as_chunks().0).skip(first as usize), false);
        for ((slot, hint), digest) in slots.zip(digests.as_chunks().0) {
            let found = self.homeless(hint).find(|block| block.1 == *digest).map(|block| block.2);
            if let Some(number) = found {
                (self.homes[number as usize], is_used) = (Home::In(self.packs.len() as u32, slot), true);
            }
        }
        self.packs.extend(is_used.then_some(pack));
    }

    pub(super) fn place(self) -> Placement {
        let Self { spans, blocks, homes, packs } = self;
        drop(blocks);
        let new_blocks = homes.iter().filter(|&&home| home == Home::None).count() as u64;
        let starts = Vec::from_iter(
            packs.iter().scan(new_blocks, |next, pack| Some(std::mem::replace(next, *next + pack.blocks))),
        );
        let (mut layout, mut new, mut ids, mut next) =
            (Layout::default(), RangeSet::new(), Vec::with_capacity(homes.len()), 0..);
        for (place, home) in spans.iter().flat_map(|span| span.extent.split(1)).zip(homes) {
            let id = match home {
                Home::None => {
                    new.insert(place.range());
                    next.next().unwrap_or_default()
                }
                Home::As(number) => ids[number as usize],
                Home::In(pack, slot) => starts[pack as usize] + u64::from(slot),
            };
            ids.push(id);
            layout.push(Run::new(place, BlockId(id)));
        }
        Placement { layout, new, new_blocks, old_packs: packs }
    }
}
