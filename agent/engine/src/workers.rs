//! Where the engine's hashing and file I/O run.

use std::{
    panic::{AssertUnwindSafe, catch_unwind, resume_unwind},
    sync::Arc,
};

use blockferry_host::task;
use tokio::sync::oneshot;

/// Starts work that may block. A simulation has its own, so that a seed decides the order of everything.
pub trait Spawn: Send + Sync {
    fn spawn(&self, work: Box<dyn FnOnce() + Send>);
}

#[derive(Clone)]
pub struct Workers {
    spawner: Arc<dyn Spawn>,
    count: usize,
}

impl Workers {
    /// `count` is how many pieces of work are worth running at once.
    pub fn new(spawner: Arc<dyn Spawn>, count: usize) -> Self {
        Self { spawner, count }
    }

    /// The runtime's threads for blocking work.
    pub fn threads() -> Self {
        Self::new(Arc::new(Threads), task::cores())
    }

    pub(crate) fn count(&self) -> usize {
        self.count
    }

    /// Starts `work` now. It runs to its end even if the future is dropped.
    pub(crate) fn run<T: Send + 'static, F: FnOnce() -> T + Send + 'static>(
        &self,
        work: F,
    ) -> impl Future<Output = T> + use<T, F> {
        let (done, outcome) = oneshot::channel();
        self.spawner.spawn(Box::new(move || drop(done.send(catch_unwind(AssertUnwindSafe(work))))));
        async move {
            match outcome.await {
                Ok(outcome) => outcome.unwrap_or_else(|panic| resume_unwind(panic)),
                // The runtime is shutting down, and will drop the caller too.
                Err(_) => std::future::pending().await,
            }
        }
    }
}

struct Threads;

impl Spawn for Threads {
    fn spawn(&self, work: Box<dyn FnOnce() + Send>) {
        drop(task::blocking(work));
    }
}
