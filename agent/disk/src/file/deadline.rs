//! Gives a deadline to calls that may never return, as those on a dead network mount do.
//!
//! Such a call cannot be cancelled. So it is made on a thread of its own, which is left behind if it is late.

use std::{
    collections::BTreeMap,
    fs::Metadata,
    io,
    path::{Path, PathBuf},
    sync::{Arc, Weak, mpsc},
    thread,
    time::{Duration, Instant},
};

use blockferry_host::durable::parent;
use parking_lot::Mutex;

use super::{
    FileSystem,
    calls::{PATIENCE, late, watched},
};

type Worker = mpsc::Sender<Box<dyn FnOnce() + Send>>;

/// There are at most as many as threads that have called at once.
static IDLE: Mutex<Vec<Worker>> = Mutex::new(Vec::new());
/// The places of late calls, each with a token that the call holds until it returns.
static STUCK: Mutex<Vec<(PathBuf, Weak<()>)>> = Mutex::new(Vec::new());

/// Directories that were lately seen on this machine's own storage. A library looks at all its files so often that a
/// thread for each look would show.
static LOCAL: Mutex<BTreeMap<PathBuf, Instant>> = Mutex::new(BTreeMap::new());
const LOCAL_FOR: Duration = Duration::from_secs(10);
const MOST_LOCAL: usize = 1 << 16;

/// Makes a call that is about `place`. While an earlier one is stuck there it fails at once, so that trying
/// again costs neither time nor threads.
pub fn in_time<T: Send + 'static>(
    place: &Path,
    call: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    within(PATIENCE, place, call)
}

/// Files go silent by the mount, so one that does stands for its whole directory.
pub fn metadata(path: &Path) -> io::Result<Metadata> {
    let (directory, owned) = (parent(path), path.to_owned());
    if LOCAL.lock().get(directory).is_some_and(|seen| seen.elapsed() < LOCAL_FOR) {
        return path.metadata();
    }
    let (metadata, system) = in_time(directory, move || Ok((owned.metadata()?, FileSystem::at(&owned))))?;
    if system != FileSystem::Remote {
        let mut local = LOCAL.lock();
        if local.len() == MOST_LOCAL {
            local.clear();
        }
        local.insert(directory.into(), Instant::now());
    }
    Ok(metadata)
}

fn within<T: Send + 'static>(
    patience: Duration,
    place: &Path,
    call: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    if is_stuck(place) {
        return Err(late(patience));
    }
    let idle = IDLE.lock().pop();
    let (worker, token) = (idle.map_or_else(start_worker, Ok)?, Arc::new(()));
    let ((answer, answered), running) = (mpsc::sync_channel(1), Arc::downgrade(&token));
    let about = place.to_owned();
    let job = move || {
        let _token = token;
        let _ = answer.send(watched(&about, call));
    };
    worker.send(Box::new(job)).map_err(|_| io::Error::other("a thread has ended"))?;
    let Ok(result) = answered.recv_timeout(patience) else {
        STUCK.lock().push((place.into(), running));
        return Err(late(patience));
    };
    IDLE.lock().push(worker);
    result
}

fn is_stuck(place: &Path) -> bool {
    let mut stuck = STUCK.lock();
    stuck.retain(|(_, running)| running.strong_count() > 0);
    stuck.iter().any(|(there, _)| there == place)
}

fn start_worker() -> io::Result<Worker> {
    let (worker, jobs): (Worker, _) = mpsc::channel();
    thread::Builder::new().name("file-call".into()).spawn(move || jobs.into_iter().for_each(|job| job()))?;
    Ok(worker)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stuck_call_costs_its_own_place_until_it_returns_and_no_other() {
        let (dead, (revive, revived)) = (Path::new("/dead mount"), mpsc::channel::<()>());
        let hang = move || revived.recv().map_err(io::Error::other);
        assert_eq!(within(Duration::from_millis(1), dead, hang).unwrap_err().kind(), io::ErrorKind::TimedOut);
        assert_eq!(in_time(dead, || Ok(1)).unwrap_err().kind(), io::ErrorKind::TimedOut);
        assert_eq!(in_time(Path::new("/live mount"), || Ok(2)).unwrap(), 2);

        revive.send(()).unwrap();
        let retries = (0..60_000).inspect(|_| thread::sleep(Duration::from_millis(1)));
        assert_eq!(retries.into_iter().find_map(|_| in_time(dead, || Ok(3)).ok()), Some(3));
    }
}
