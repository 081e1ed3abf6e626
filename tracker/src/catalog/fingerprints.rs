//! Gives each fingerprint its block id.
//!
//! Fingerprints are stored once, in pages by id. The index has only their first bytes, which keeps it small
//! and still lets an id be traced back to its entry when it is reclaimed.
//!
//! A draft gives only those first bytes. Where they are new they get an id and a stand-in, and the first fingerprint
//! that begins with them takes that id over. So drafts share ids with each other, and with all that comes later.

use std::collections::{BTreeMap, BTreeSet, HashMap};

use blockferry_model::{
    block::{Fingerprint, Position},
    failure::{Malformed, Result, ensure},
    manifest::{Hint, prefix},
};
use blockferry_planner::matrix::{BlockId, Layout};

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
    stand_ins: HashMap<Prefix, BlockId>,
}

/// What stands in a page for a fingerprint of which only the prefix is known.
pub(super) fn stand_in(prefix: Prefix) -> Fingerprint {
    let mut bytes = [0xff; Fingerprint::LEN];
    bytes[..prefix.len()].copy_from_slice(&prefix);
    Fingerprint(bytes)
}

pub(super) fn is_stand_in(fingerprint: &Fingerprint) -> bool {
    *fingerprint == stand_in(prefix(fingerprint))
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
    ensure(!fingerprints.iter().any(is_stand_in), "a fingerprint ends in all ones")?;
    // Known blocks come in runs, so the pages of a few of them hold most of the others.
    let mut found = Found::default();
    look_up(txn, &mut found, fingerprints.iter().step_by(LOOK_FIRST_AT_EVERY))?;
    take_over_stand_ins(txn, &mut found, fingerprints)?;
    look_up(txn, &mut found, fingerprints.iter())?;
    take_over_stand_ins(txn, &mut found, fingerprints)?;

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

/// The id that each hint most likely means. A lone block gets an id of its own, which nothing can find.
/// `lent` is the layout that blocks are borrowed from, without its holes.
pub(super) fn likely_ids(
    txn: &mut Transaction,
    counters: &mut Counters,
    hints: &[Hint],
    lent: &Layout,
) -> Result<Vec<BlockId>> {
    let given =
        || hints.iter().filter_map(|hint| if let Hint::Prefix(prefix) = hint { Some(*prefix) } else { None });
    let mut prefixes = Vec::from_iter(given());
    prefixes.sort_unstable();
    prefixes.dedup();
    let newest = txn.get_many::<Alike>(&prefixes)?.into_iter().map(|alike| alike?.0.pop());
    let mut known: HashMap<_, _> =
        prefixes.into_iter().zip(newest).filter_map(|(prefix, id)| Some((prefix, id?))).collect();

    let (first_new, mut new) = (counters.next_block, Vec::new());
    let mut next_id = || {
        counters.next_block.0 += 1;
        BlockId(counters.next_block.0 - 1)
    };
    for prefix in given() {
        known.entry(prefix).or_insert_with(|| {
            let id = next_id();
            txn.put(&prefix, &Alike(vec![id]));
            new.push(stand_in(prefix));
            id
        });
    }
    let id = |hint: &Hint| match *hint {
        Hint::Prefix(prefix) => Some(known[&prefix]),
        Hint::Lone => Some(next_id()),
        Hint::Borrowed(block) => lent.within(Position(block.into()).extent(1)).next().map(|run| run.from),
    };
    let ids: Option<_> = hints.iter().map(id).collect();
    let ids = ids.ok_or(Malformed("a draft borrows a block that is not there"))?;
    append_to_pages(txn, first_new, &new).map(|()| ids)
}

fn take_over_stand_ins(txn: &mut Transaction, found: &mut Found, fingerprints: &[Fingerprint]) -> Result<()> {
    if found.stand_ins.is_empty() {
        return Ok(());
    }
    let mut taken = BTreeMap::<u64, Vec<_>>::new();
    for &fingerprint in fingerprints {
        if let Some(id) = found.stand_ins.remove(&prefix(&fingerprint)) {
            found.ids.insert(fingerprint, id);
            taken.entry(id.0 / PAGE).or_default().push(((id.0 % PAGE) as usize, fingerprint));
        }
    }
    for ((number, entries), mut page) in taken.iter().zip(txn.require_many::<Page>(taken.keys())?) {
        entries.iter().for_each(|&(index, fingerprint)| page.0[index] = fingerprint);
        txn.put(number, &page);
    }
    Ok(())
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
        for (id, fingerprint) in page.unwrap_or_default().entries(number) {
            if is_stand_in(&fingerprint) {
                found.stand_ins.insert(prefix(&fingerprint), id);
            } else {
                found.ids.insert(fingerprint, id);
            }
        }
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::catalog::{check, open, tests::on_both_stores};

    /// Those of one `family` begin alike.
    fn fingerprint(family: u8, member: u8) -> Fingerprint {
        Fingerprint(std::array::from_fn(|index| if index < 6 { family } else { member }))
    }

    #[test]
    fn drafts_share_ids_with_each_other_and_with_the_first_fingerprint_that_begins_alike() {
        on_both_stores(|store| {
            let catalog = open::in_store(store()).unwrap();
            let numbers = |ids: Vec<BlockId>| Vec::from_iter(ids.iter().map(|id| id.0));
            let real = |blocks: &[(u8, u8)]| {
                let blocks =
                    Vec::from_iter(blocks.iter().map(|&(family, member)| fingerprint(family, member)));
                catalog.write_matrix(|txn, counters| block_ids(txn, counters, &blocks)).map(numbers)
            };
            let drafted = |families: &[u8]| {
                let blocks = Vec::from_iter(
                    families
                        .iter()
                        .map(|&family| if family > 0 { Hint::Prefix([family; 6]) } else { Hint::Lone }),
                );
                numbers(
                    catalog
                        .write_matrix(|txn, counters| likely_ids(txn, counters, &blocks, &Layout::default()))
                        .unwrap(),
                )
            };
            assert_eq!(real(&[(1, 1)]), Ok(vec![0]));
            assert_eq!(drafted(&[2, 0, 1, 3, 0, 2]), [1, 3, 0, 2, 4, 1]);
            assert_eq!(drafted(&[3, 4]), [2, 5]);
            assert_eq!(real(&[(2, 1), (3, 1), (3, 2), (3, 1)]), Ok(vec![1, 2, 6, 2]));
            assert_eq!(real(&[(3, 2), (3, 1), (2, 1), (4, 9)]), Ok(vec![6, 2, 1, 5]));
            assert_eq!(drafted(&[2, 4]), [1, 5]);
            assert!(real(&[(5, 0xff)]).is_err());
            assert_eq!(check::run(&catalog).unwrap().problems, [""; 0]);
        });
    }
}
