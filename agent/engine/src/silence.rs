//! How long a supply may yield nothing before it counts as lost.
//!
//! A source says so itself when a read hangs. This is for those that cannot, and must outlast all honest work.

use std::time::Duration;

use blockferry_model::{
    block::bytes_in,
    delivery::Rate,
    failure::{Failure, Kind},
};
use parking_lot::Mutex;
use tokio::time::Instant;

/// Enough to compress a frame at the highest level on a busy machine.
const AT_LEAST: Duration = Duration::from_secs(90);
/// In bytes a second: a poor disk, and a share of the slowest link.
const SLOWEST_READING: u64 = 10_000_000;
const SLOWEST_LINK: u64 = 2000;
/// A source that is held to a rate waits for as long as it takes to send this much.
const PACED_BYTES: u64 = 64 << 10;

/// The deadline of one request.
pub struct Silence(Mutex<State>);

struct State {
    since: Instant,
    /// For what the supply has to do before its next frame.
    excused: Duration,
    paced: Duration,
}

impl Silence {
    pub(crate) fn new() -> Self {
        Self(Mutex::new(State { since: Instant::now(), excused: Duration::ZERO, paced: Duration::ZERO }))
    }

    /// Gives the supply time to read so many blocks.
    pub fn must_read(&self, blocks: u64) {
        self.0.lock().excused += time_for(bytes_in(blocks), SLOWEST_READING);
    }

    /// Gives it time to take in a message of this length.
    pub fn must_receive(&self, bytes: usize) {
        self.0.lock().excused += time_for(bytes as u64, SLOWEST_LINK);
    }

    pub fn set_pace(&self, rate: Rate) {
        self.0.lock().paced = time_for(PACED_BYTES, rate.0.get());
    }

    /// Counts from now: the supply has shown life, or it was this end that kept it waiting.
    pub fn restart(&self) {
        self.0.lock().since = Instant::now();
    }

    /// It is yielding frames, so all that it had to do first is done.
    pub(crate) fn broken(&self) {
        let mut state = self.0.lock();
        (state.since, state.excused) = (Instant::now(), Duration::ZERO);
    }

    /// Resolves when it has lasted too long.
    pub(crate) async fn too_long(&self) -> Failure {
        loop {
            let (since, allowed) = self.allowance();
            if since.elapsed() >= allowed {
                return Kind::Interrupted.because(format!("it has sent nothing for {} s", allowed.as_secs()));
            }
            tokio::time::sleep_until(since + allowed).await;
        }
    }

    fn allowance(&self) -> (Instant, Duration) {
        let state = self.0.lock();
        (state.since, AT_LEAST + state.excused + state.paced)
    }
}

fn time_for(bytes: u64, bytes_a_second: u64) -> Duration {
    Duration::from_secs_f64(bytes as f64 / bytes_a_second as f64)
}
