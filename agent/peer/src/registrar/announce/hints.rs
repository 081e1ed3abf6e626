//! Chooses the shortest hint that tells the tracker exactly which of a draft's blocks the destination has.

use std::{collections::HashMap, sync::Arc};

use blockferry_library::manifest::{Manifest, Manifests, Repeats};
use blockferry_model::{
    block::Fingerprint,
    delivery::Effort,
    failure::Result,
    ids::ImageId,
    manifest::{Hint, Prefix, Sieve, prefix},
};

/// How a sender knows what the destination holds.
pub(super) enum Basis {
    Images(Vec<ImageId>),
    Sieve(Sieve),
}

#[derive(Default)]
pub(super) struct Hints {
    effort: Effort,
    /// Until their manifests have been read.
    unread: Option<Vec<ImageId>>,
    sieve: Option<Sieve>,
    repeats: Option<Repeats>,
    nearest: Option<Manifest>,
    /// Where that has some of the blocks that are being described.
    borrowed: HashMap<Prefix, Option<u32>>,
}

impl Hints {
    pub(super) fn new(basis: Basis, effort: Effort) -> Self {
        let (images, sieve) = match basis {
            Basis::Images(images) => (images, None),
            Basis::Sieve(sieve) => (Vec::new(), Some(sieve)),
        };
        Self { effort, unread: Some(images), sieve, ..Self::default() }
    }

    /// Reads what manifests are worth it for these `blocks`, where `so_far` have been lacked in all.
    /// After a failure the hints are still true, and only longer.
    pub(super) fn prepare<'a>(
        &mut self,
        (image, others): &(Arc<Manifest>, Arc<Manifests>),
        blocks: impl Iterator<Item = &'a Fingerprint>,
        so_far: u64,
    ) -> Result<()> {
        // At 100 Mbit/s, a prefix takes as long to send as some dozens of fingerprints take to read.
        let reads_per_prefix = if self.effort == Effort::Smallest { 1024 } else { 32 };
        let pays =
            |basis: &mut Vec<_>| image.blocks() * (1 + basis.len() as u64) <= so_far * reads_per_prefix;
        if let Some(basis) = self.unread.take_if(pays) {
            let (repeats, nearest) = Repeats::of(image, basis.into_iter().map(|other| others.open(other)))?;
            (self.repeats, self.nearest) = (Some(repeats), nearest);
        }
        let Some((repeats, nearest)) = self.repeats.as_ref().zip(self.nearest.as_ref()) else {
            return Ok(());
        };
        self.borrowed =
            blocks.filter(|block| repeats.may_include(block)).map(|block| (prefix(block), None)).collect();
        if nearest.blocks() > self.borrowed.len() as u64 * reads_per_prefix {
            return Ok(());
        }
        let mut places = 0..u32::MAX;
        nearest.for_each_fingerprint(|block| {
            let place = places.next();
            self.borrowed.entry(prefix(block)).and_modify(|first| *first = first.or(place));
        })
    }

    pub(super) fn lender(&self) -> Option<ImageId> {
        self.nearest.as_ref().map(|nearest| nearest.root().image())
    }

    pub(super) fn of(&self, block: &Fingerprint) -> Hint {
        let prefix = prefix(block);
        if self.repeats.as_ref().is_some_and(|repeats| !repeats.may_include(block))
            && self.sieve.as_ref().is_none_or(|sieve| !sieve.may_have(prefix))
        {
            return Hint::Lone;
        }
        self.borrowed.get(&prefix).copied().flatten().map_or(Hint::Prefix(prefix), Hint::Borrowed)
    }
}
