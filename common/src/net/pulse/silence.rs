//! Tells a dead link from a slow one: any byte that arrives is a sign of life.

use std::{io, task::Context, time::Duration};

use tokio::time::{Instant, Interval, MissedTickBehavior};

/// Time is counted in ticks, so that a process that was itself stopped for a while blames no link.
const TICK: Duration = Duration::from_millis(2500);
const PING_AFTER: u32 = 2;
const DEAD_AFTER: u32 = 10;

/// The ticks since each thing last happened.
pub(super) struct Silence {
    ticks: Interval,
    heard: u32,
    spoke: u32,
    pinged: u32,
}

impl Silence {
    pub(super) fn new() -> Self {
        let mut ticks = tokio::time::interval_at(Instant::now() + TICK, TICK);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Self { ticks, heard: 0, spoke: 0, pinged: 0 }
    }

    pub(super) fn heard(&mut self) {
        self.heard = 0;
    }

    pub(super) fn spoke(&mut self) {
        self.spoke = 0;
    }

    pub(super) fn pinged(&mut self) {
        self.pinged = 0;
    }

    /// An end that only listens pings too, since the other's own pings may be stuck behind what it has sent.
    pub(super) fn wants_ping(&self) -> bool {
        self.pinged >= PING_AFTER && self.heard.max(self.spoke) >= PING_AFTER
    }

    /// Fails once the link is dead, and has the task woken at the next tick.
    pub(super) fn check(&mut self, context: &mut Context) -> io::Result<()> {
        while self.ticks.poll_tick(context).is_ready() {
            for count in [&mut self.heard, &mut self.spoke, &mut self.pinged] {
                *count = count.saturating_add(1);
            }
        }
        if self.heard < DEAD_AFTER {
            return Ok(());
        }
        let seconds = (TICK * DEAD_AFTER).as_secs();
        let message = format!("nothing has come from the other end for {seconds} seconds");
        Err(io::Error::new(io::ErrorKind::TimedOut, message))
    }
}
