//! Shows which calls on files have not returned, so that whoever waits for their result can stop waiting.

use std::{
    io,
    path::{Path, PathBuf},
    thread::{self, ThreadId},
    time::{Duration, Instant},
};

use blockferry_model::failure::{Failure, Kind};
use parking_lot::Mutex;

/// How long one read, open or `stat` may take.
pub const PATIENCE: Duration = Duration::from_secs(30);

/// A thread makes one at a time.
static UNDER_WAY: Mutex<Vec<(ThreadId, PathBuf, Instant)>> = Mutex::new(Vec::new());

pub fn watched<T>(path: &Path, call: impl FnOnce() -> T) -> T {
    let caller = thread::current().id();
    UNDER_WAY.lock().push((caller, path.into(), Instant::now()));
    let result = call();
    UNDER_WAY.lock().retain(|(other, ..)| *other != caller);
    result
}

/// Resolves when a call on a file that `matters` has hung, whoever made it.
pub async fn hang(matters: impl Fn(&Path) -> bool) -> Failure {
    let hung = || {
        let calls = UNDER_WAY.lock();
        let (_, path, _) =
            calls.iter().find(|(_, path, since)| since.elapsed() >= PATIENCE && matters(path))?;
        Some(Kind::Interrupted.because(format!("cannot read {}: {}", path.display(), late(PATIENCE))))
    };
    loop {
        if let Some(failure) = hung() {
            return failure;
        }
        tokio::time::sleep(Duration::from_secs(1)).await;
    }
}

pub(super) fn late(patience: Duration) -> io::Error {
    io::Error::new(
        io::ErrorKind::TimedOut,
        format!("its storage has not answered for {} s", patience.as_secs()),
    )
}
