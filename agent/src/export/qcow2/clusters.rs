//! The clusters of a qcow2 file that is being written, and how often each is referred to.

use std::{fs::File, io, os::unix::fs::FileExt};

use blockferry_host::fault;
use rustc_hash::FxHashMap;
use xxhash_rust::xxh3::xxh3_64;

const BUFFER: usize = 1 << 20;
/// The largest table of reference counts that qemu opens.
const MAX_TABLE: u64 = 8 << 20;

pub(super) struct Clusters<'a> {
    pub(super) file: &'a File,
    pub(super) size: usize,
    counts: Vec<u16>,
    /// The last clusters, which are not yet in the file.
    buffered: Vec<u8>,
    /// The bytes at the end of the last cluster that compressed ones may still take.
    slack: usize,
    /// The latest cluster that had each hash. The hash only finds it; its bytes decide.
    latest: FxHashMap<u64, u64>,
}

impl<'a> Clusters<'a> {
    pub(super) fn new(file: &'a File, size: usize) -> Self {
        Self { file, size, counts: Vec::new(), buffered: Vec::new(), slack: 0, latest: FxHashMap::default() }
    }

    pub(super) fn end(&self) -> u64 {
        (self.counts.len() * self.size) as u64
    }

    /// Adds bytes, padded to whole clusters, and returns their offset.
    pub(super) fn append(&mut self, bytes: &[u8]) -> io::Result<u64> {
        if self.buffered.len() >= BUFFER {
            self.flush()?;
        }
        let (offset, clusters) = (self.end(), bytes.len().div_ceil(self.size));
        self.counts.resize(self.counts.len() + clusters, 1);
        self.buffered.extend_from_slice(bytes);
        self.buffered.resize(self.buffered.len().next_multiple_of(self.size), 0);
        self.slack = 0;
        Ok(offset)
    }

    /// Adds a compressed cluster right after the one before, and returns its offset. It counts for each cluster that it touches.
    pub(super) fn pack(&mut self, bytes: &[u8]) -> io::Result<u64> {
        let (offset, (head, tail)) =
            (self.end() - self.slack as u64, bytes.split_at(self.slack.min(bytes.len())));
        if let Some(count) = self.counts.last_mut().filter(|_| !head.is_empty()) {
            let start = self.buffered.len() - self.slack;
            self.buffered[start..][..head.len()].copy_from_slice(head);
            (*count, self.slack) = (*count + 1, self.slack - head.len());
        }
        if !tail.is_empty() {
            self.append(tail)?;
            self.slack = self.size - tail.len();
        }
        Ok(offset)
    }

    /// The offset of a cluster with these bytes: an earlier one, unless its count would overflow.
    pub(super) fn share(&mut self, cluster: &[u8]) -> io::Result<u64> {
        let hash = xxh3_64(cluster);
        if let Some(&offset) = self.latest.get(&hash)
            && let Some(count) = self.count(offset).checked_add(1)
            && self.read(offset)? == cluster
        {
            self.counts[offset as usize / self.size] = count;
            return Ok(offset);
        }
        self.latest.insert(hash, self.end());
        self.append(cluster)
    }

    pub(super) fn count(&self, offset: u64) -> u16 {
        self.counts[offset as usize / self.size]
    }

    pub(super) fn read(&self, offset: u64) -> io::Result<Vec<u8>> {
        if let Some(within) = offset.checked_sub(self.end() - self.buffered.len() as u64) {
            return Ok(self.buffered[within as usize..][..self.size].into());
        }
        let mut cluster = vec![0; self.size];
        self.file.read_exact_at(&mut cluster, offset).map(|()| cluster)
    }

    fn flush(&mut self) -> io::Result<()> {
        fault::point("export.write")?;
        self.file.write_all_at(&self.buffered, self.end() - self.buffered.len() as u64)?;
        self.buffered.clear();
        Ok(())
    }

    /// Ends the file with the reference counts. Returns their table's offset, and its length in clusters.
    pub(super) fn finish(&mut self) -> io::Result<(u64, u32)> {
        let (per_block, total) = (self.size / 2, with_counts(self.counts.len(), self.size));
        if total.div_ceil(per_block) as u64 * 8 > MAX_TABLE {
            return Err(io::Error::other("it has more clusters than qemu can count"));
        }
        let mut table = Vec::new();
        for first in (0..total).step_by(per_block) {
            let counts =
                (first..total.min(first + per_block)).map(|index| self.counts.get(index).unwrap_or(&1));
            let block: Vec<_> = counts.flat_map(|count| count.to_be_bytes()).collect();
            table.extend(self.append(&block)?.to_be_bytes());
        }
        let offset = self.append(&table)?;
        self.flush().map(|()| (offset, table.len().div_ceil(self.size) as u32))
    }
}

/// How many clusters a file has once it ends with the counts of these. The blocks of counts, and their table,
/// have to count themselves.
pub(super) fn with_counts(clusters: usize, size: usize) -> usize {
    let (per_block, mut blocks, mut total) = (size / 2, 0, clusters);
    while blocks * per_block < total {
        blocks = total.div_ceil(per_block);
        total = clusters + blocks + (blocks * 8).div_ceil(size);
    }
    total
}
