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

#[derive(Clone, Copy, Default)]
struct State {
    contact: bool,
    last_progress: Option<Instant>,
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
        *self.state.lock() = State { contact: true, last_progress: Some(Instant::now()) };
    }

    pub(crate) async fn persist<T, F: Future<Output = Result<T>>>(
        &self,
        mut attempt: impl FnMut() -> F,
    ) -> Result<T> {
        let (mut delays, mut failing_since) = (backoff().build(), None::<Instant>);
        loop {
            let began = Instant::now();
            let failure = match attempt().await {
                Ok(done) => {
                    self.made_contact();
                    return Ok(done);
                }
                Err(failure) => failure,
            };
            let State { contact, last_progress } = *self.state.lock();
            let progressed = last_progress > Some(began);
            let passing = match failure.kind {
                Kind::Interrupted => contact,
                // Once something has broken, a site that is offline is likely to return, and a restored
                // catalog to be told again of the images that it lacks.
                Kind::Unreachable | Kind::NotFound => progressed || failing_since.is_some(),
                _ => false,
            };
            let first = progressed || failing_since.is_none();
            if first {
                (delays, failing_since) = (backoff().build(), Some(Instant::now()));
            }
            if !passing || failing_since.is_some_and(|since| since.elapsed() >= self.retry_for) {
                return Err(failure);
            }
            if first {
                let retry_for = humantime::format_duration(self.retry_for);
                tracing::warn!("{failure}; trying again for up to {retry_for}");
            }
            tokio::time::sleep(delays.next().unwrap_or_default()).await;
        }
    }
}
