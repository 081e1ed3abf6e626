//! casync: the bytes that a site would have to fetch. It is not timed, and pays for no requests.

use std::path::Path;

use blockferry_integration::{Program, args, disk};

use super::Cost;
use crate::{
    bench::{Bench, PATIENCE},
    corpus::{self, Case},
};

pub(super) fn measure(bench: &Bench, case: &Case, chunk_size: u64) -> Cost {
    let lab = bench.lab();
    let (store, index) = (lab.path("store"), lab.path("disk.caibx"));
    let make = |disk: &Path| {
        let casync = Program::new("casync").args(["make", "--compression=zstd"]).patience(PATIENCE);
        casync.args(args![format!("--chunk-size={chunk_size}"), "--store", store, index, disk]).succeeds();
    };
    case.held.iter().for_each(|held| make(held));
    let stored = || disk::files_under(&store).iter().map(|chunk| corpus::size_of(chunk)).sum::<u64>();
    let before = stored();
    make(&case.disk);
    Cost { bytes: stored() - before + corpus::size_of(&index), seconds: None }
}
