//! casync: the bytes that a site would have to fetch, and in how many files. It is not timed, and pays for no requests.

use std::path::{Path, PathBuf};

use blockferry_integration::{Lab, Program, args, disk};

use super::Cost;
use crate::{
    bench::{Bench, PATIENCE},
    corpus::{self, Case},
};

pub(super) fn measure(bench: &Bench, case: &Case, chunk_size: u64) -> Cost {
    let lab = bench.lab();
    case.held.iter().for_each(|held| _ = make(&lab, held, chunk_size));
    let before = stored(&lab);
    let (index, after) = (make(&lab, &case.disk, chunk_size), stored(&lab));
    Cost { bytes: after.0 - before.0 + index, seconds: None, requests: Some(after.1 - before.1 + 1) }
}

/// The bytes of one store for all these disks, with their indexes.
pub(crate) fn store_bytes(bench: &Bench, disks: &[PathBuf], chunk_size: u64) -> u64 {
    let lab = bench.lab();
    disks.iter().map(|disk| make(&lab, disk, chunk_size)).sum::<u64>() + stored(&lab).0
}

/// Adds a disk to the lab's store, and gives the bytes of its index.
fn make(lab: &Lab, disk: &Path, chunk_size: u64) -> u64 {
    let (store, index) = (lab.path("store"), lab.path("disk.caibx"));
    let casync = Program::new("casync").args(["make", "--compression=zstd"]).patience(PATIENCE);
    casync.args(args![format!("--chunk-size={chunk_size}"), "--store", store, index, disk]).succeeds();
    corpus::size_of(&index)
}

/// The bytes and the count of the store's chunks.
fn stored(lab: &Lab) -> (u64, u64) {
    let chunks = disk::files_under(&lab.path("store"));
    (chunks.iter().map(|chunk| corpus::size_of(chunk)).sum(), chunks.len() as u64)
}
