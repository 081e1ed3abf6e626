//! Finds who can write to a file that is being read.
//!
//! A writer that comes later changes the file's times. One that is there already need not: a mapped page that is
//! dirty takes any number of writes without a trace.

use std::{fs::File, path::Path};

use blockferry_model::names::printable;

use super::{FileSystem, Identity, locks, loops, processes};

/// Enough to find the culprit among the workers of one program.
const MOST_NAMED: usize = 3;

#[derive(Clone, Debug, Default)]
pub struct Writers {
    /// One for each file that has a writer.
    pub warnings: Vec<String>,
    /// A file may have a writer that cannot be seen.
    unsure: bool,
}

impl Writers {
    /// Ask after the files' stamps are taken, and before they are read.
    pub fn of<'a>(paths: impl IntoIterator<Item = &'a Path>) -> Self {
        let mut writers = Self::default();
        for path in paths {
            match names(path).as_deref() {
                None => writers.unsure = true,
                Some([]) => {}
                Some(names) => writers.warnings.push(format!(
                    "{} is open for writing in {}, so it may be unfinished",
                    printable(&path.to_string_lossy()),
                    names.join(", ")
                )),
            }
        }
        writers
    }

    /// Whether any write from now on will change a stamp.
    pub fn are_ruled_out(&self) -> bool {
        self.warnings.is_empty() && !self.unsure
    }
}

/// None if none is seen, and yet there may be one.
fn names(path: &Path) -> Option<Vec<String>> {
    let file = File::open(path).ok()?;
    let (metadata, system) = (file.metadata().ok()?, FileSystem::of(&file));
    // NFS refuses a lease for other reasons too.
    let has_writer = (system != FileSystem::Remote).then(|| locks::has_writer(&file)).flatten();
    if has_writer == Some(false) && system != FileSystem::Overlay {
        return Some(Vec::new());
    }
    let processes = processes::others().filter(|process| process.may_write(Identity::from(&metadata), path));
    let devices = loops::writable_loops_over(&file).into_iter().map(|node| node.display().to_string());
    let seen: Vec<_> = devices.chain(processes.map(|process| process.to_string())).take(MOST_NAMED).collect();
    match has_writer {
        _ if !seen.is_empty() => Some(seen),
        Some(true) => Some(vec!["a process that this user cannot see".into()]),
        Some(false) => Some(seen),
        // Once a mapped page has been written back, the next write to it changes the file's times.
        None => (system != FileSystem::Memory && file.sync_data().is_ok()).then_some(seen),
    }
}
