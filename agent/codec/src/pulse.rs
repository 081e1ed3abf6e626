//! Lets long work show that it goes on, and be called off.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use blockferry_model::failure::{Kind, Result};

#[derive(Default)]
pub struct Pulse {
    beats: AtomicU64,
    stopped: AtomicBool,
}

impl Pulse {
    /// It grows for as long as work is being done.
    pub fn beats(&self) -> u64 {
        self.beats.load(Relaxed)
    }

    /// The work ends soon after, with an error.
    pub fn stop(&self) {
        self.stopped.store(true, Relaxed);
    }

    /// None if the work is to end.
    pub fn beat(&self) -> Option<()> {
        self.beats.fetch_add(1, Relaxed);
        (!self.stopped.load(Relaxed)).then_some(())
    }

    pub fn go_on(&self) -> Result<()> {
        self.beat().ok_or_else(|| Kind::Interrupted.because("the patch is no longer wanted"))
    }
}
