//! One life of the destination's process, in virtual time.

use std::{
    num::NonZero,
    panic::{AssertUnwindSafe, catch_unwind, resume_unwind},
    sync::Arc,
    time::Duration,
};

use blockferry_engine::{Engine, Workers};
use blockferry_library::Library;
use blockferry_model::{delivery::Order, ids::ImageId};
use tempfile::TempDir;

use crate::machine::{Crash, Machine, Scheduler};

/// Far longer than all deadlines together.
const FOR_EVER: Duration = Duration::from_secs(24 * 60 * 60);

/// A destination with a library of its own, on this thread.
pub(crate) struct Site {
    pub(crate) library: Library,
    pub(crate) machine: Arc<Machine>,
    _directory: TempDir,
}

impl Site {
    pub(crate) fn new(seed: u64) -> Self {
        let (machine, directory) =
            (Machine::start(seed), TempDir::new_in("/dev/shm").expect("the simulation needs /dev/shm"));
        let library =
            Library::open(&directory.path().join("library"), None, &"paris".parse().unwrap()).unwrap();
        Self { library, machine, _directory: directory }
    }

    /// Gives none if the process crashed.
    pub(crate) fn run<T>(&self, work: impl AsyncFnOnce(&Engine) -> T) -> Option<T> {
        let workers = Workers::new(Arc::new(Scheduler(self.machine.clone())), 2);
        let engine = Engine::new(self.library.clone(), NonZero::new(16).unwrap(), workers);
        let runtime =
            tokio::runtime::Builder::new_current_thread().enable_time().start_paused(true).build().unwrap();
        let life = async {
            let outcome = tokio::time::timeout(FOR_EVER, work(&engine)).await;
            // Work that a failed transfer left behind runs to its end.
            tokio::time::sleep(Duration::from_secs(1)).await;
            outcome.ok()
        };
        match catch_unwind(AssertUnwindSafe(|| runtime.block_on(life))) {
            Ok(Some(outcome)) => Some(outcome),
            Ok(None) if self.machine.is_dead() => None,
            Ok(None) => panic!("a transfer hangs"),
            Err(panic) if panic.is::<Crash>() => None,
            Err(panic) => resume_unwind(panic),
        }
    }
}

pub(crate) fn order(image: ImageId, stage: bool) -> Order {
    Order { stage, ..Order::of(image) }
}
