//! The disks of the corpus, and those that are derived from it.

use std::{
    fs::{self, File},
    os::unix::fs::FileExt,
    path::{Path, PathBuf},
};

use blockferry_integration::{Program, args, disk};

use crate::{
    bench::{Bench, PATIENCE},
    releases::Release,
};

impl Release {
    pub(crate) fn case(&self, bench: &Bench) -> Case {
        Case { disk: bench.disk(self.disk), held: self.held.iter().map(|name| bench.disk(name)).collect() }
    }
}

impl Bench {
    /// Those of these releases that are to run.
    pub(crate) fn cases(&self, releases: &[Release]) -> Vec<Case> {
        let chosen = releases.iter().filter(|release| self.options.runs_row(release.name));
        chosen.map(|release| release.case(self)).collect()
    }
}

/// A disk to deliver, and those that the site holds.
pub(crate) struct Case {
    pub(crate) disk: PathBuf,
    pub(crate) held: Vec<PathBuf>,
}

impl Case {
    pub(crate) fn held_names(&self) -> String {
        let names: Vec<_> = self.held.iter().map(|held| name(held)).collect();
        if names.is_empty() { "nothing".into() } else { names.join(", ") }
    }
}

pub(crate) fn name(disk: &Path) -> String {
    disk.file_stem().unwrap_or_default().to_string_lossy().into()
}

pub(crate) fn size_of(disk: &Path) -> u64 {
    fs::metadata(disk).expect("a disk has a size").len()
}

pub(crate) fn copy(from: &Path, to: &Path) {
    Program::new("cp").args(args!["--sparse=always", from, to]).patience(PATIENCE).succeeds();
}

/// Writes a disk of `size` from copies of `source`'s data: for each, its offset and a byte to XOR it with.
/// XOR makes every block a new one, and leaves how blocks compress and resemble each other.
pub(crate) fn derive(source: &Path, to: &Path, size: u64, copies: impl IntoIterator<Item = (u64, u8)>) {
    let file = File::create(to).and_then(|file| file.set_len(size).map(|()| file));
    let file = file.expect("a file can be made in the scratch directory");
    for (start, mask) in copies {
        disk::each_block(source, |offset, block| {
            let block: Vec<_> = block.iter().map(|byte| byte ^ mask).collect();
            file.write_all_at(&block, start + offset).expect("the scratch directory has room");
        });
    }
}

/// Lets a timing start as every other does: this disk in the page cache, and nothing waiting to be written.
pub(crate) fn settle(source: &Path, destination: &Path) {
    disk::each_block(source, |_, _| {});
    for path in [source, destination] {
        rustix::fs::syncfs(File::open(path).expect("the path exists")).expect("a file system syncs");
    }
}
