//! Rides out restarts and cut links.

use std::time::{Duration, Instant};

use backon::BackoffBuilder;
use blockferry_model::failure::{Kind, Result};
use blockferry_peer::backoff;
use parking_lot::Mutex;

/// How long a tracker that was started just before the command has to begin listening, and how often it is tried.
const STARTING: Duration = Duration::from_secs(1);
const TRY_EVERY: Duration = Duration::from_millis(50);

/// Decides whether a failure is worth another try. Until something has worked, it is only for a moment:
/// a wrong address must not look like a hang.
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
        let started = Instant::now();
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
            if !contact
                && failure.kind == Kind::Interrupted
                && started.elapsed() < STARTING.min(self.retry_for)
            {
                tokio::time::sleep(TRY_EVERY).await;
                continue;
            }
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
            if !passing {
                return Err(failure);
            }
            if failing_since.is_some_and(|since| since.elapsed() >= self.retry_for) {
                let advice = last_progress
                    .map_or("", |_| "; what has arrived is kept for the next run of this command");
                return Err(failure.kind.because(format!("{failure}{advice}")));
            }
            if first {
                let retry_for = humantime::format_duration(self.retry_for);
                tracing::warn!("{failure}; trying again for up to {retry_for}");
            }
            tokio::time::sleep(delays.next().unwrap_or_default()).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_tracker_that_is_only_starting_is_waited_for_and_a_wrong_address_is_not() {
        let (refused, hour) = (Err(Kind::Interrupted.because("refused")), Duration::from_secs(3600));
        let mut answers = [refused.clone(), Ok(())].into_iter();
        let starting = || std::future::ready(answers.next().unwrap());
        assert_eq!(Patience::new(hour).persist(starting).await, Ok(()));
        assert_eq!(Patience::new(hour).persist(|| std::future::ready(refused.clone())).await, refused);
    }
}
