//! The pauses between tries.

use std::time::Duration;

use backon::ExponentialBuilder;

pub fn backoff() -> ExponentialBuilder {
    let delays = ExponentialBuilder::new().with_min_delay(Duration::from_millis(100));
    delays.with_max_delay(Duration::from_secs(2)).with_jitter().without_max_times()
}
