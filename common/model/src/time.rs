//! Wall-clock time as it is stored and sent.

use std::{
    fmt,
    ops::Add,
    sync::atomic::{AtomicI64, Ordering::Relaxed},
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use serde::{Deserialize, Serialize};

/// The milliseconds by which the clock that this process follows is ahead of its machine's.
static CORRECTION: AtomicI64 = AtomicI64::new(0);

/// Milliseconds since 1970.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Timestamp(pub u64);

impl Timestamp {
    /// The end of the year 9999, which is the last that can be printed.
    const LAST: u64 = 253_402_300_799_000;

    pub fn now() -> Self {
        let since =
            SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default() + crate::fault::clock_ahead();
        Self((Self::default() + since).0.saturating_add_signed(CORRECTION.load(Relaxed)))
    }

    /// Has this process go by another clock, which has just said that it is `now`.
    pub fn follow(now: Self) {
        // A smaller difference may be only the time that the answer took.
        const NOTICEABLE: u64 = 1000;
        let behind = now.0.wrapping_sub(Self::now().0) as i64;
        if behind.unsigned_abs() > NOTICEABLE {
            CORRECTION.fetch_add(behind, Relaxed);
        }
    }

    pub fn has_passed(self) -> bool {
        self <= Self::now()
    }

    /// Zero if `earlier` is in fact later.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(self.0.saturating_sub(earlier.0))
    }
}

impl Add<Duration> for Timestamp {
    type Output = Self;
    fn add(self, duration: Duration) -> Self {
        Self((u128::from(self.0) + duration.as_millis()).min(Self::LAST.into()) as u64)
    }
}

impl fmt::Display for Timestamp {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_millis(self.0.min(Self::LAST)))
            .fmt(formatter)
    }
}
