//! How long a source that answers pings may send nothing before it counts as lost.
//!
//! A source says so itself when a read hangs. This is for those that cannot, and must outlast all honest work.

use std::time::Duration;

use blockferry_model::{
    block::bytes_in,
    delivery::Rate,
    failure::{Failure, Kind},
};

/// Enough to compress a frame at the highest level on a busy machine.
const AT_LEAST: Duration = Duration::from_secs(90);
/// In bytes a second: a poor disk, and a share of the slowest link.
const SLOWEST_READING: u64 = 10_000_000;
const SLOWEST_LINK: u64 = 2000;
/// A source that is held to a rate waits for as long as it takes to send this much.
const PACED_BYTES: u64 = 64 << 10;

#[derive(Default)]
pub(super) struct Silence {
    /// What the source has to do before its next message.
    excused: Duration,
    paced: Duration,
}

impl Silence {
    pub(super) fn must_read(&mut self, blocks: u64) {
        self.excused += time_for(bytes_in(blocks), SLOWEST_READING);
    }

    pub(super) fn must_receive(&mut self, bytes: usize) {
        self.excused += time_for(bytes as u64, SLOWEST_LINK);
    }

    pub(super) fn set_pace(&mut self, rate: Rate) {
        self.paced = time_for(PACED_BYTES, rate.0.get());
    }

    /// It is sending frames, so all that it had to do first is done.
    pub(super) fn broken(&mut self) {
        self.excused = Duration::ZERO;
    }

    /// Resolves when it has lasted too long, counted from now.
    pub(super) fn too_long(&self) -> impl Future<Output = Failure> + use<> {
        let allowed = AT_LEAST + self.excused + self.paced;
        async move {
            tokio::time::sleep(allowed).await;
            Kind::Interrupted.because(format!("it has sent nothing for {} s", allowed.as_secs()))
        }
    }
}

fn time_for(bytes: u64, bytes_a_second: u64) -> Duration {
    Duration::from_secs_f64(bytes as f64 / bytes_a_second as f64)
}
