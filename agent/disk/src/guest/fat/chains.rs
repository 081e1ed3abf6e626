//! Holds the table against the directories, since FAT has no checksums.

use std::ops::Range;

use super::{FREE, Fat, Root};
use crate::{
    guest::doubt::{Believed, sound},
    input::little,
};

const IN_FREE_SPACE: &str = "a file lies in what it calls free";

struct Walk<'a> {
    fat: &'a Fat<'a>,
    /// For each cluster, whether a chain has been through it.
    seen: Vec<bool>,
    /// The first clusters of directories that are still to be read.
    waiting: Vec<u32>,
}

impl Fat<'_> {
    /// Fails unless every file and directory has clusters of its own, enough of them, and none that is free.
    pub(super) fn check_chains(&self) -> Believed<()> {
        let mut walk = Walk { fat: self, seen: vec![false; self.clusters.end as usize], waiting: Vec::new() };
        match &self.root {
            Root::Bytes(bytes) => walk.read_entries(bytes.clone())?,
            Root::Cluster(first) => walk.take_directory(*first)?,
        }
        while let Some(first) = walk.waiting.pop() {
            self.chain(first.into()).try_for_each(|cluster| walk.read_entries(self.bytes_of(cluster)))?;
        }
        // A chain that no directory names is kept for fsck to recover, so it too must not lead into free space.
        let mut links = self.clusters.clone().map(|cluster| self.entry(cluster));
        sound(!links.any(|next| self.clusters.contains(&next) && self.entry(next) == FREE), IN_FREE_SPACE)
    }

    /// It may never end.
    fn chain(&self, first: u64) -> impl Iterator<Item = u64> {
        let known = |cluster: u64| self.clusters.contains(&cluster).then_some(cluster);
        std::iter::successors(known(first), move |&cluster| known(self.entry(cluster)))
    }
}

impl Walk<'_> {
    fn read_entries(&mut self, bytes: Range<u64>) -> Believed<()> {
        const LABEL_OR_LONG_NAME: u8 = 0x08;
        const DIRECTORY: u8 = 0x10;
        for entry in self.fat.volume.read(bytes.start, bytes.end - bytes.start)?.chunks_exact(32) {
            // Unused, deleted, or `.` and `..`. Linux reads on past an unused entry.
            if matches!(entry[0], 0 | 0xe5 | b'.') || entry[11] & LABEL_OR_LONG_NAME != 0 {
                continue;
            }
            let first =
                little(entry, 26, 2) | if self.fat.bits == 32 { little(entry, 20, 2) << 16 } else { 0 };
            if entry[11] & DIRECTORY != 0 {
                self.take_directory(first)?;
            } else {
                let room = if first == 0 { 0 } else { self.take(first)? * self.fat.cluster_size };
                sound(little(entry, 28, 4) <= room, "a file is longer than its clusters")?;
            }
        }
        Ok(())
    }

    fn take_directory(&mut self, first: u64) -> Believed<()> {
        self.take(first).map(|_| self.waiting.push(first as u32))
    }

    /// Returns how many clusters the chain has.
    fn take(&mut self, first: u64) -> Believed<u64> {
        let (mut count, mut next) = (0, None);
        for cluster in self.fat.chain(first) {
            sound(!std::mem::replace(&mut self.seen[cluster as usize], true), "two chains share a cluster")?;
            (count, next) = (count + 1, Some(self.fat.entry(cluster)));
        }
        sound(next != Some(FREE), IN_FREE_SPACE)?;
        sound(next.is_some_and(|end| end | 0x7 == self.fat.largest()), "a chain leads to no cluster")?;
        Ok(count)
    }
}
