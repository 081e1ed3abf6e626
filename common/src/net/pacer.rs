//! Holds senders to a rate.

use std::{num::NonZeroU32, sync::Arc, time::Duration};

use blockferry_model::delivery::Rate;
use governor::{DefaultDirectRateLimiter, Quota, RateLimiter};

/// The limiter counts in cells of this many bytes, since it cannot time anything shorter than a nanosecond.
const CELL: usize = 256;
/// How far a sender may run ahead, to make up for timers that fire late.
const BURST: Duration = Duration::from_millis(25);

/// A rate that its clones share. The default holds nothing back.
#[derive(Clone, Default)]
pub struct Pacer(Option<(Arc<DefaultDirectRateLimiter>, NonZeroU32)>);

impl Pacer {
    pub fn new(rate: Option<Rate>) -> Self {
        Self(rate.and_then(|rate| {
            let period = Duration::from_secs_f64(CELL as f64 / rate.0.get() as f64);
            let quota = Quota::with_period(period)?;
            let burst = NonZeroU32::MIN.saturating_add(BURST.div_duration_f64(period) as u32);
            Some((Arc::new(RateLimiter::direct(quota.allow_burst(burst))), burst))
        }))
    }

    /// Waits until so many more bytes may be sent.
    pub async fn admit(&self, bytes: usize) {
        let Some((limiter, burst)) = &self.0 else { return };
        // Half a burst at a time, so that the other half absorbs a late wake-up.
        let step = burst.get().div_ceil(2);
        let mut cells = bytes.div_ceil(CELL) as u32;
        while let Some(part) = NonZeroU32::new(cells.min(step)) {
            limiter.until_n_ready(part).await.expect("a step fits in a burst");
            cells -= part.get();
        }
    }
}
