//! Decides whether a request is worth another try, and when.

use std::time::{Duration, Instant};

use blockferry_model::failure::Result;

use super::Setback;

/// How long a server that has yet to send a byte may be in trouble. A wrong URL must not look like a hang.
const TROUBLED_START: Duration = Duration::from_secs(10);
/// How often a body may bring nothing, and how often what has arrived may be thrown away.
const MOST_IN_VAIN: u32 = 5;
const FIRST_PAUSE: Duration = Duration::from_millis(100);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct Patience {
    retry_for: Duration,
    was_answered: bool,
    has_received: bool,
    has_warned: bool,
    new_starts: u32,
    /// Since the last byte came: when the first attempt failed, how many have, and how many of them were cuts.
    failing: Option<(Instant, u32, u32)>,
}

impl Patience {
    pub fn new(retry_for: Duration) -> Self {
        Self { retry_for, ..Self::default() }
    }

    /// For one of many requests to a server that has been seen to work. Whoever makes them does the warning.
    pub fn among_others(retry_for: Duration) -> Self {
        Self { retry_for, was_answered: true, has_received: true, has_warned: true, ..Self::default() }
    }

    pub fn note_progress(&mut self) {
        (self.has_received, self.failing) = (true, None);
    }

    pub fn note_new_start(&mut self) {
        self.new_starts += 1;
    }

    /// Fails when it is time to give up.
    pub fn pause_after(&mut self, setback: Setback) -> Result<Duration> {
        let (since, failures, cuts) = self.failing.get_or_insert((Instant::now(), 0, 0));
        *cuts += u32::from(matches!(setback, Setback::Cut(_)));
        let (failure, asked) = match setback {
            Setback::Final(failure) => return Err(failure),
            Setback::Unanswered(failure) if !self.was_answered => return Err(failure),
            Setback::Cut(failure) if self.new_starts.max(*cuts) >= MOST_IN_VAIN => return Err(failure),
            Setback::Unanswered(failure) | Setback::Cut(failure) => (failure, None),
            Setback::Busy(failure, asked) => (failure, asked),
        };
        self.was_answered = true;
        let limit = if self.has_received || asked.is_some() {
            self.retry_for
        } else {
            self.retry_for.min(TROUBLED_START)
        };
        let (left, asked) = (limit.saturating_sub(since.elapsed()), asked.unwrap_or_default());
        if left <= asked {
            return Err(failure);
        }
        if !std::mem::replace(&mut self.has_warned, true) {
            tracing::warn!(
                "a request failed: {failure}; trying again for up to {}",
                humantime::format_duration(limit)
            );
        }
        let pause = FIRST_PAUSE.saturating_mul(2_u32.saturating_pow(*failures)).min(LONGEST_PAUSE);
        *failures += 1;
        Ok(pause.max(asked).min(left))
    }
}
