//! A running `agent nbd`, and the tools that judge an export.

use std::{
    ops::{Deref, DerefMut, Range},
    path::Path,
};

use crate::{Process, Program, args, wait_for};

/// An export is also its [`Process`].
pub struct Export {
    pub url: String,
    process: Process,
}

impl Export {
    /// Returns once it says that it listens.
    #[track_caller]
    pub fn start(program: &Program) -> Self {
        let mut process = program.spawn();
        let url = wait_for(&format!("`{program}` to listen"), || {
            let (running, output) = (process.is_running(), process.output());
            let url = output
                .strip_prefix("listening on ")
                .and_then(|line| line.strip_suffix('\n'))
                .map(String::from);
            assert!(running || url.is_some(), "the export did not start: {}", process.wait());
            url
        });
        Self { url, process }
    }

    /// Has one client read these bytes in turn.
    pub fn reading(&self, ranges: impl IntoIterator<Item = Range<u64>>) -> Program {
        let reads = ranges
            .into_iter()
            .flat_map(|range| ["-c".into(), format!("read {} {}", range.start, range.end - range.start)]);
        Program::new("qemu-io").args(["-r", "-f", "raw", &self.url]).args(reads)
    }

    pub fn comparing(url: &str, file: &Path) -> Program {
        Program::new("qemu-img").args(args!["compare", "-f", "raw", "-F", "raw", url, file])
    }

    #[track_caller]
    pub fn assert_is(&self, file: &Path) {
        Self::comparing(&self.url, file).succeeds();
    }
}

impl Deref for Export {
    type Target = Process;
    fn deref(&self) -> &Process {
        &self.process
    }
}

impl DerefMut for Export {
    fn deref_mut(&mut self) -> &mut Process {
        &mut self.process
    }
}
