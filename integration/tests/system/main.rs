//! Tests of the real programs over real sockets: one module for each topic, in one binary, since linking
//! is slow.

#![allow(clippy::unwrap_used, reason = "a test's set-up fails by panicking, as the test does")]

mod access;
mod analysis;
mod depots;
mod downloads;
mod errors;
mod faults;
mod fleet;
mod formats;
mod go_between;
mod harness;
mod liar;
mod manual;
mod mistakes;
mod model;
mod monitoring;
mod nbd;
mod networks;
mod pipelines;
mod postgres;
mod promotion;
mod push;
mod releases;
mod removal;
mod rollouts;
mod scripts;
mod sites;

use std::path::{Path, PathBuf};

use blockferry_integration::{Binaries, Lab, Program, disk};

/// A lab that runs this build of the programs, which has fail points.
fn lab() -> Lab {
    Lab::new(Binaries {
        agent: env!("CARGO_BIN_EXE_agent-under-test").into(),
        tracker: env!("CARGO_BIN_EXE_tracker-under-test").into(),
    })
}

/// A tool that picks a free loop device. Two at once pick the same, and the loser then has another test's device open.
fn taking_a_loop_device(tool: &str) -> Program {
    Program::new("flock").args(["/dev/loop-control", tool])
}

/// The archives of what earlier versions stored, whose names begin so.
fn fixtures(prefix: &str) -> Vec<PathBuf> {
    let mut archives = disk::files_under(&Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures"));
    archives.retain(|archive| archive.file_name().unwrap().to_string_lossy().starts_with(prefix));
    assert!(!archives.is_empty());
    archives
}
