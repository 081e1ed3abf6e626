//! Gives each fingerprint its block id.
//!
//! Fingerprints are stored once, in pages by id. The index has only their first bytes, which keeps it small
//! and still lets an id be traced back to its entry when it is reclaimed.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use blockferry_model::{
    block::Fingerprint,
    failure::{Result, ensure},
};
use blockferry_planner::matrix::BlockId;

use super::{
    rows::{Alike, Counters, Page, Prefix},
    transaction::Transaction,
};

pub(super) const PAGE: u64 = 64;
/// Real fingerprints all but never share a prefix. Made-up ones must not make lookups slow.
const MOST_ALIKE: usize = 64;
/// What stands in a page for an id that has been reclaimed.
const FREED: Fingerprint = Fingerprint([0; Fingerprint::LEN]);
/// How far apart the fingerprints are that are looked up first.
const LOOK_FIRST_AT_EVERY: usize = 12;

/// What a step has read of the index, and of the pages.
#[derive(Default)]
struct Found {
    alike: HashMap<Prefix, Alike>,
    ids: HashMap<Fingerprint, BlockId>,
}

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

/// The id of each fingerprint. New ones get theirs in order, so that an image's ids form runs.
pub(super) fn block_ids(
    txn: &mut Transaction,
    counters: &mut Counters,
    fingerprints: &[Fingerprint],
) -> Result<Vec<BlockId>> {
    ensure(!fingerprints.contains(&FREED), "a fingerprint is all zeros")?;
    // Known blocks come in runs, so the pages of a few of them hold most of the others.
    let mut found = Found::default();
    look_up(txn, &mut found, fingerprints.iter().step_by(LOOK_FIRST_AT_EVERY))?;
    look_up(txn, &mut found, fingerprints.iter())?;

    let (first_new, mut ids, mut new) = (counters.next_block, Vec::new(), Vec::new());
    for &fingerprint in fingerprints {
        let id = *found.ids.entry(fingerprint).or_insert(counters.next_block);
        if id == counters.next_block {
            let alike = &mut found.alike.entry(prefix(&fingerprint)).or_default().0;
            ensure(alike.len() < MOST_ALIKE, "too many fingerprints begin alike")?;
            alike.push(id);
            new.push(fingerprint);
            counters.next_block.0 += 1;
        }
        ids.push(id);
    }
    for prefix in new.iter().map(prefix) {
        txn.put(&prefix, &found.alike[&prefix]);
    }
    append_to_pages(txn, first_new, &new).map(|()| ids)
}

/// Finds those of the fingerprints that the catalog has, and all others on their pages.
fn look_up<'f>(
    txn: &mut Transaction,
    found: &mut Found,
    fingerprints: impl Iterator<Item = &'f Fingerprint>,
) -> Result<()> {
    let unknown = fingerprints.filter(|fingerprint| !found.ids.contains_key(fingerprint)).map(prefix);
    let mut prefixes: Vec<_> = unknown.filter(|prefix| !found.alike.contains_key(prefix)).collect();
    prefixes.sort_unstable();
    prefixes.dedup();
    let alike: Vec<Alike> = txn.get_many(&prefixes)?.into_iter().map(Option::unwrap_or_default).collect();
    let numbers: BTreeSet<u64> = alike.iter().flat_map(|alike| &alike.0).map(|id| id.0 / PAGE).collect();
    for (&number, page) in numbers.iter().zip(txn.get_many::<Page>(&numbers)?) {
        found.ids.extend(page.unwrap_or_default().entries(number).map(|(id, fingerprint)| (fingerprint, id)));
    }
    found.alike.extend(prefixes.into_iter().zip(alike));
    Ok(())
}

/// Stores the fingerprints of the ids from `first` on, which are the newest.
fn append_to_pages(txn: &mut Transaction, first: BlockId, new: &[Fingerprint]) -> Result<()> {
    if !new.is_empty() {
        let mut entries = txn.get::<Page>(&(first.0 / PAGE))?.unwrap_or_default().0;
        entries.resize((first.0 % PAGE) as usize, FREED);
        entries.extend(new);
        for (number, page) in (first.0 / PAGE..).zip(entries.chunks(PAGE as usize)) {
            txn.put(&number, &Page(page.into()));
        }
    }
    Ok(())
}

/// Forgets the fingerprints of those ids on these pages that are `dead`.
pub(super) fn free_blocks(
    txn: &mut Transaction,
    numbers: &[u64],
    dead: impl Fn(BlockId) -> bool,
) -> Result<()> {
    let mut freed = BTreeMap::<Prefix, Vec<BlockId>>::new();
    for (number, page) in numbers.iter().zip(txn.get_many::<Page>(numbers)?) {
        let Some(mut page) = page else { continue };
        for (id, fingerprint) in page.entries(*number).filter(|(id, _)| dead(*id)).collect::<Vec<_>>() {
            freed.entry(prefix(&fingerprint)).or_default().push(id);
            page.0[(id.0 % PAGE) as usize] = FREED;
        }
        if page.entries(*number).next().is_some() {
            txn.put(number, &page)
        } else {
            txn.delete::<Page>(number)
        }
    }
    for ((prefix, ids), mut alike) in freed.iter().zip(txn.require_many::<Alike>(freed.keys())?) {
        alike.0.retain(|id| !ids.contains(id));
        if alike.0.is_empty() { txn.delete::<Alike>(prefix) } else { txn.put(prefix, &alike) }
    }
    Ok(())
}
