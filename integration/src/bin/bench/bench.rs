//! What every section of a run shares.

use std::{
    cell::RefCell,
    fmt::Display,
    panic,
    path::{Path, PathBuf},
    time::Duration,
};

use blockferry_integration::{Binaries, DaemonSetup, Lab, PastRelease, Postgres};

use crate::options::{Options, Store};

/// How long one command may take. A peer on a slow link needs far longer than a test does.
pub(crate) const PATIENCE: Duration = Duration::from_secs(2 * 60 * 60);

pub(crate) struct Bench {
    pub(crate) options: Options,
    pub(crate) binaries: Binaries,
    failed_checks: RefCell<Vec<String>>,
}

impl Bench {
    pub(crate) fn new(options: Options) -> Self {
        let binaries = find(&options.binaries, "Run `make build`, or give --binaries");
        if !options.scratch.is_dir() {
            refuse(format!("{} is not a directory. Give another --scratch", options.scratch.display()));
        }
        Self { options, binaries, failed_checks: RefCell::default() }
    }

    pub(crate) fn binaries_of(&self, release: PastRelease) -> Binaries {
        find(
            &release.directory(&self.options.past_releases),
            "Run `make past-releases`, or give --past-releases",
        )
    }

    pub(crate) fn lab(&self) -> Lab {
        Lab::under(&self.options.scratch, self.binaries.clone())
    }

    /// Has a tracker use this store. For PostgreSQL that is a new server, which must outlive it.
    pub(crate) fn keeping_in(&self, store: Store, tracker: DaemonSetup) -> (DaemonSetup, Option<Postgres>) {
        let database = (store == Store::Postgres).then(|| Postgres::start_under(&self.options.scratch));
        (
            database.iter().fold(tracker, |tracker, database| tracker.env("FERRY_STORE", database.url())),
            database,
        )
    }

    /// A disk of the corpus.
    pub(crate) fn disk(&self, name: &str) -> PathBuf {
        let path = self.options.corpus.join(format!("{name}.img"));
        path.canonicalize().unwrap_or_else(|error| {
            refuse(format!("cannot find {}: {error}. Run `make bench`, or give --corpus", path.display()))
        })
    }

    /// As many results as a median is to be taken of.
    pub(crate) fn repeated<T>(&self, run: impl FnMut() -> T) -> Vec<T> {
        std::iter::repeat_with(run).take(self.options.repeats.into()).collect()
    }

    /// A check that fails does so at the end of the run, so that the other figures are not lost.
    pub(crate) fn check(&self, holds: bool, otherwise: String) {
        if !holds {
            eprintln!("check failed: {otherwise}");
            self.failed_checks.borrow_mut().push(otherwise);
        }
    }

    pub(crate) fn failed_checks(&self) -> Vec<String> {
        self.failed_checks.take()
    }
}

fn find(directory: &Path, advice: &str) -> Binaries {
    if !["agent", "tracker"].iter().all(|name| directory.join(name).is_file()) {
        refuse(format!("agent and tracker are not in {}. {advice}", directory.display()));
    }
    Binaries::in_directory(directory)
}

/// Ends the run. It unwinds, so that daemons are stopped and scratch disks deleted.
pub(crate) fn refuse(reason: impl Display) -> ! {
    eprintln!("error: {reason}");
    panic::resume_unwind(Box::new(()))
}
