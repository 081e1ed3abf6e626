//! Writes a qcow2 file of version 3 in one pass.
//!
//! ```text
//! header | data, with each L2 table after the clusters that it maps | L1 table | reference counts
//! ```

mod clusters;
mod deflate;
#[cfg(test)]
mod tests;

use std::{fs::File, io, os::unix::fs::FileExt};

use blockferry_disk::{Format, SECTOR};
use blockferry_model::block::{BLOCK, Position, is_zero};
use bytes::BufMut;
use clusters::{Clusters, with_counts};

/// The entries of the largest L1 table that qemu opens.
const MAX_TABLES: u64 = 4 << 20;
const MAX_BACKING_NAME: usize = 1023;

const HEADER_LENGTH: u32 = 104;
const SIXTEEN_BIT_COUNTS: u32 = 4;
const BACKING_FORMAT: u32 = 0xe279_2aca;
/// Set if and only if the cluster is referred to once, so that it may be written in place.
const COPIED: u64 = 1 << 63;
const COMPRESSED: u64 = 1 << 62;
/// With clusters of 4 KiB, the entry of a compressed one counts its further sectors from this bit on.
const SECTORS_SHIFT: u32 = 58;
const READS_AS_ZEROS: u64 = 1;

/// What a file's clusters are.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Grain {
    /// 64 KiB, qemu's default.
    Large,
    Block,
    /// One block, compressed where that saves room.
    PackedBlock,
    /// One block, which all that are equal to it share.
    SharedBlock,
}

impl Grain {
    pub(super) fn bytes(self) -> usize {
        if self == Self::Large { 64 << 10 } else { BLOCK }
    }

    /// How many L2 tables it takes to map a whole disk.
    fn tables(self, size: u64) -> u64 {
        size.div_ceil((self.bytes() * self.bytes() / 8) as u64)
    }

    /// The length of the file of a disk that stores so many clusters of data and L2 tables.
    pub(super) fn file_length(self, size: u64, stored: u64) -> u64 {
        let header_and_top = 1 + (self.tables(size) * 8).div_ceil(self.bytes() as u64);
        (with_counts((header_and_top + stored) as usize, self.bytes()) * self.bytes()) as u64
    }
}

pub(super) struct Backing {
    pub(super) name: String,
    pub(super) format: Format,
}

pub(super) struct Qcow2Writer<'a> {
    clusters: Clusters<'a>,
    size: u64,
    grain: Grain,
    backing: Option<Backing>,
    /// The guest's cluster that is being filled, its bytes, and those compressed.
    open_cluster: Option<u64>,
    cluster: Vec<u8>,
    packed: Option<Vec<u8>>,
    /// The L2 table that is being filled, and its entries.
    open_table: Option<usize>,
    table: Vec<u8>,
    /// The offset of each L2 table, or 0.
    tables: Vec<u64>,
}

impl<'a> Qcow2Writer<'a> {
    pub(super) fn new(file: &'a File, size: u64, grain: Grain, backing: Option<Backing>) -> io::Result<Self> {
        let (cluster_size, tables) = (grain.bytes(), grain.tables(size));
        if tables > MAX_TABLES {
            return Err(io::Error::other("with clusters of 4 KiB, a qcow2 disk has at most 8 TiB"));
        }
        if backing.as_ref().is_some_and(|backing| backing.name.len() > MAX_BACKING_NAME) {
            return Err(io::Error::other("the parent's path is too long for qcow2"));
        }
        let (mut clusters, cluster) = (Clusters::new(file, cluster_size), vec![0; cluster_size]);
        clusters.append(&cluster)?;
        let (table, tables) = (cluster.clone(), vec![0; tables as usize]);
        Ok(Self {
            clusters,
            size,
            grain,
            backing,
            open_cluster: None,
            cluster,
            packed: None,
            open_table: None,
            table,
            tables,
        })
    }

    /// Takes blocks in ascending order. A cluster of which it gets none is the parent's, or else zeros; in any
    /// other, those that it does not get are zeros.
    pub(super) fn put(&mut self, at: Position, bytes: &[u8]) -> io::Result<()> {
        let cluster_size = self.cluster.len() as u64;
        let mut packed =
            if self.grain == Grain::PackedBlock { deflate::each_block(bytes) } else { Vec::new() }
                .into_iter();
        for (block, offset) in bytes.chunks(BLOCK).zip((at.offset()..).step_by(BLOCK)) {
            if self.open_cluster != Some(offset / cluster_size) {
                self.close_cluster()?;
                self.open_cluster = Some(offset / cluster_size);
            }
            self.cluster[(offset % cluster_size) as usize..][..block.len()].copy_from_slice(block);
            self.packed = packed.next().flatten();
        }
        Ok(())
    }

    fn close_cluster(&mut self) -> io::Result<()> {
        let Some(index) = self.open_cluster.take() else { return Ok(()) };
        let per_table = self.table.len() / 8;
        if self.open_table != Some(index as usize / per_table) {
            self.close_table()?;
            self.open_table = Some(index as usize / per_table);
        }
        let entry = if self.cluster.chunks(BLOCK).all(is_zero) {
            READS_AS_ZEROS
        } else if let Some(packed) = self.packed.take() {
            let offset = self.clusters.pack(&packed)?;
            let further_sectors = (offset + packed.len() as u64 - 1) / SECTOR - offset / SECTOR;
            COMPRESSED | further_sectors << SECTORS_SHIFT | offset
        } else if self.grain == Grain::SharedBlock {
            self.clusters.share(&self.cluster)? | COPIED
        } else {
            self.clusters.append(&self.cluster)? | COPIED
        };
        self.table.as_chunks_mut().0[index as usize % per_table] = entry.to_be_bytes();
        self.cluster.fill(0);
        Ok(())
    }

    fn close_table(&mut self) -> io::Result<()> {
        if let Some(index) = self.open_table.take() {
            self.tables[index] = self.clusters.append(&self.table)? | COPIED;
            self.table.fill(0);
        }
        Ok(())
    }

    pub(super) fn finish(mut self) -> io::Result<()> {
        self.close_cluster()?;
        self.close_table()?;
        let top: Vec<_> = self.tables.iter().flat_map(|entry| entry.to_be_bytes()).collect();
        let top_at = self.clusters.append(&top)?;
        let counts = self.clusters.finish()?;
        if self.grain == Grain::SharedBlock {
            self.unmark_shared()?;
        }
        self.clusters.file.write_all_at(&self.header(top_at, counts), 0)
    }

    /// Which clusters are shared is known only at the end.
    fn unmark_shared(&self) -> io::Result<()> {
        for offset in self.tables.iter().filter(|&&entry| entry != 0).map(|entry| entry & !COPIED) {
            let mut table = self.clusters.read(offset)?;
            for bytes in table.as_chunks_mut().0 {
                let entry = u64::from_be_bytes(*bytes);
                if entry & COPIED != 0 && self.clusters.count(entry & !COPIED) > 1 {
                    *bytes = (entry & !COPIED).to_be_bytes();
                }
            }
            self.clusters.file.write_all_at(&table, offset)?;
        }
        Ok(())
    }

    fn header(&self, top_at: u64, (counts_at, counts_length): (u64, u32)) -> Vec<u8> {
        let mut extensions = Vec::new();
        if let Some(driver) = self.backing.as_ref().map(|backing| backing.format.driver()) {
            extensions.put_u32(BACKING_FORMAT);
            extensions.put_u32(driver.len() as u32);
            extensions.put_slice(driver.as_bytes());
        }
        // Padding, then the empty extension that ends them.
        extensions.resize(extensions.len().next_multiple_of(8) + 8, 0);
        let name = self.backing.as_ref().map_or("", |backing| &backing.name);

        let mut header = b"QFI\xfb\0\0\0\x03".to_vec();
        header.put_u64(if name.is_empty() { 0 } else { u64::from(HEADER_LENGTH) + extensions.len() as u64 });
        header.put_u32(name.len() as u32);
        header.put_u32(self.cluster.len().ilog2());
        // qemu would drop a last partial sector.
        header.put_u64(self.size.next_multiple_of(SECTOR));
        header.put_u32(0); // No encryption.
        header.put_u32(self.tables.len() as u32);
        header.put_u64(top_at);
        header.put_u64(counts_at);
        header.put_u32(counts_length);
        header.put_bytes(0, 12 + 24); // No snapshots, and no features.
        header.put_u32(SIXTEEN_BIT_COUNTS);
        header.put_u32(HEADER_LENGTH);
        [&header, &extensions, name.as_bytes()].concat()
    }
}
