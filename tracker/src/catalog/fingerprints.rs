//! Gives each fingerprint its block id.
//!
//! Fingerprints are stored once, in pages by id. The index has only their first bytes, which keeps it small
//! and still lets an id be traced back to its entry when it is reclaimed.

use std::collections::{BTreeMap, BTreeSet};

use blockferry_common::{
    block::Fingerprint,
    failure::{Result, ensure},
};
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::{Counters, Transaction, row};
use crate::matrix::BlockId;

pub(super) const PAGE: u64 = 64;
/// Real fingerprints all but never share a prefix. Made-up ones must not make lookups slow.
const MOST_ALIKE: usize = 64;
/// What stands in a page for an id that has been reclaimed.
const FREED: Fingerprint = Fingerprint([0; Fingerprint::LEN]);

type Prefix = [u8; 6];

/// The ids whose fingerprints begin alike.
#[derive(Default, Serialize, Deserialize)]
pub(super) struct Alike(pub(super) Vec<BlockId>);
row!(Alike, FingerprintIndex, by Prefix);

#[derive(Default, Serialize, Deserialize)]
pub(super) struct Page(Vec<Fingerprint>);
row!(Page, Fingerprints, by u64);

pub(super) fn prefix(fingerprint: &Fingerprint) -> Prefix {
    std::array::from_fn(|index| fingerprint.0[index])
}

impl Page {
    /// The ids that are in use, on page `number`.
    pub(super) fn entries(&self, number: u64) -> impl Iterator<Item = (BlockId, Fingerprint)> {
        (number * PAGE..)
            .map(BlockId)
            .zip(self.0.iter().copied())
            .filter(|(_, fingerprint)| *fingerprint != FREED)
    }
}

impl Transaction<'_> {
    /// The id of each fingerprint. New ones get theirs in order, so that an image's ids form runs.
    pub(super) fn block_ids(
        &mut self,
        counters: &mut Counters,
        fingerprints: &[Fingerprint],
    ) -> Result<Vec<BlockId>> {
        ensure(!fingerprints.contains(&FREED), "a fingerprint is all zeros")?;
        let mut prefixes: Vec<_> = fingerprints.iter().map(prefix).collect();
        prefixes.sort_unstable();
        prefixes.dedup();
        let mut alike: Vec<Alike> =
            self.get_many(&prefixes)?.into_iter().map(Option::unwrap_or_default).collect();
        let candidates = alike.iter().flat_map(|alike| &alike.0).chain([&counters.next_block]);
        let numbers: BTreeSet<u64> = candidates.map(|id| id.0 / PAGE).collect();
        let found = self.get_many::<Page>(&numbers)?.into_iter().map(Option::unwrap_or_default);
        let mut pages: FxHashMap<u64, Page> = numbers.into_iter().zip(found).collect();

        let (first_new, mut ids) = (counters.next_block, Vec::with_capacity(fingerprints.len()));
        for fingerprint in fingerprints {
            let alike = &mut alike[prefixes.partition_point(|other| *other < prefix(fingerprint))].0;
            let is_it =
                |id: &&BlockId| pages[&(id.0 / PAGE)].0.get((id.0 % PAGE) as usize) == Some(fingerprint);
            let id = alike.iter().find(is_it).copied().unwrap_or(counters.next_block);
            if id == counters.next_block {
                ensure(alike.len() < MOST_ALIKE, "too many fingerprints begin alike")?;
                alike.push(id);
                let page = &mut pages.entry(id.0 / PAGE).or_default().0;
                page.resize((id.0 % PAGE) as usize, FREED);
                page.push(*fingerprint);
                counters.next_block.0 += 1;
            }
            ids.push(id);
        }
        if counters.next_block > first_new {
            let grown = prefixes.iter().zip(&alike).filter(|(_, alike)| alike.0.last() >= Some(&first_new));
            grown.for_each(|(prefix, alike)| self.put(prefix, alike));
            (first_new.0 / PAGE..counters.next_block.0.div_ceil(PAGE))
                .for_each(|number| self.put(&number, &pages[&number]));
        }
        Ok(ids)
    }

    /// Forgets the fingerprints of those ids on these pages that are `dead`.
    pub(super) fn free_blocks(&mut self, numbers: &[u64], dead: impl Fn(BlockId) -> bool) -> Result<()> {
        let mut freed = BTreeMap::<Prefix, Vec<BlockId>>::new();
        for (number, page) in numbers.iter().zip(self.get_many::<Page>(numbers)?) {
            let Some(mut page) = page else { continue };
            for (id, fingerprint) in page.entries(*number).filter(|(id, _)| dead(*id)).collect::<Vec<_>>() {
                freed.entry(prefix(&fingerprint)).or_default().push(id);
                page.0[(id.0 % PAGE) as usize] = FREED;
            }
            if page.entries(*number).next().is_some() {
                self.put(number, &page)
            } else {
                self.delete::<Page>(number)
            }
        }
        for ((prefix, ids), mut alike) in freed.iter().zip(self.require_many::<Alike>(freed.keys())?) {
            alike.0.retain(|id| !ids.contains(id));
            if alike.0.is_empty() { self.delete::<Alike>(prefix) } else { self.put(prefix, &alike) }
        }
        Ok(())
    }
}
