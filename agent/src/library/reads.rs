//! Shows whether reads of holders are still returning.

use std::{
    path::{Path, PathBuf},
    sync::Arc,
    thread::{self, ThreadId},
    time::{Duration, Instant},
};

use parking_lot::Mutex;

/// The reads that are under way: a thread makes one at a time.
#[derive(Default)]
pub(crate) struct Reads(Mutex<Vec<(ThreadId, Arc<Path>, Instant)>>);

impl Reads {
    pub(super) fn during<T>(&self, path: &Arc<Path>, read: impl FnOnce() -> T) -> T {
        let reader = thread::current().id();
        self.0.lock().push((reader, path.clone(), Instant::now()));
        let result = read();
        self.0.lock().retain(|(other, ..)| *other != reader);
        result
    }

    /// A file of which one read has lasted this long.
    pub(crate) fn stuck_for(&self, patience: Duration) -> Option<PathBuf> {
        self.0
            .lock()
            .iter()
            .find(|(.., since)| since.elapsed() >= patience)
            .map(|(_, path, _)| path.to_path_buf())
    }
}
