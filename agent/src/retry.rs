//! Rides out restarts and cut links.

use std::time::{Duration, Instant};

use backon::{BackoffBuilder, ExponentialBuilder};
use blockferry_common::failure::{Kind, Result};
use parking_lot::Mutex;

pub(crate) fn backoff() -> ExponentialBuilder {
    let delays = ExponentialBuilder::new().with_min_delay(Duration::from_millis(100));
    delays.with_max_delay(Duration::from_secs(2)).with_jitter().without_max_times()
}

/// Decides whether a failure is worth another try. Until something has worked, none is: a wrong address
/// must be reported at once.
pub(crate) struct Patience {
    retry_for: Duration,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    contact: bool,
    /// A transfer has been seen to run, so a site that is out of reach now is likely to return.
    under_way: bool,
    failing_since: Option<Instant>,
}

impl Patience {
    pub(crate) fn new(retry_for: Duration) -> Self {
        Self { retry_for, state: Mutex::default() }
    }

    /// The tracker has answered.
    pub(crate) fn made_contact(&self) {
        self.state.lock().contact = true;
    }

    /// A transfer has moved on, which starts the clock afresh.
    pub(crate) fn made_progress(&self) {
        *self.state.lock() = State { contact: true, under_way: true, failing_since: None };
    }

    pub(crate) async fn persist<T, F: Future<Output = Result<T>>>(
        &self,
        mut attempt: impl FnMut() -> F,
    ) -> Result<T> {
        let mut delays = backoff().build();
        loop {
            let failure = match attempt().await {
                Ok(done) => {
                    self.made_contact();
                    return Ok(done);
                }
                Err(failure) => failure,
            };
            {
                let mut state = self.state.lock();
                let passing = match failure.kind {
                    Kind::Interrupted => state.contact,
                    // After the catalog is restored, its images are unknown until their holders announce them.
                    Kind::Unreachable | Kind::NotFound => state.under_way,
                    _ => false,
                };
                let first = state.failing_since.is_none();
                if !passing
                    || state.failing_since.get_or_insert_with(Instant::now).elapsed() >= self.retry_for
                {
                    return Err(failure);
                }
                if first {
                    tracing::warn!(
                        "{failure}; trying again for up to {}",
                        humantime::format_duration(self.retry_for)
                    );
                    delays = backoff().build();
                }
            }
            tokio::time::sleep(delays.next().unwrap_or_default()).await;
        }
    }
}
