//! Bounds how many transfers run at once, and so the memory that their buffers and lists take.

use std::num::NonZero;

use blockferry_model::failure::{Kind, Result};
use tokio::sync::{Semaphore, SemaphorePermit};

pub const DEFAULT_AT_ONCE: NonZero<u16> = NonZero::new(16).expect("it is not zero");
const MOST_WAITING: usize = 1024;
/// Lists that take more bytes than this are large. Those of a full disk of 100 GB take about half as much.
const LARGE: usize = 128 << 20;

/// First come, first served.
pub struct Queue {
    admitted: Semaphore,
    running: Semaphore,
    large: Semaphore,
}

/// The right to run, until it is dropped.
pub struct Turn<'a> {
    queue: &'a Queue,
    _permits: [SemaphorePermit<'a>; 2],
    large: Option<SemaphorePermit<'a>>,
}

impl Queue {
    pub fn new(at_once: NonZero<u16>) -> Self {
        let at_once = usize::from(at_once.get());
        Self {
            admitted: Semaphore::new(at_once + MOST_WAITING),
            running: Semaphore::new(at_once),
            large: Semaphore::new(1),
        }
    }

    /// Waits for a turn. This needs no deadline, since every transfer that is ahead has its own.
    pub async fn enter(&self) -> Result<Turn<'_>> {
        let full =
            || Kind::Interrupted.because(format!("{MOST_WAITING} transfers are already waiting their turn"));
        let admitted = self.admitted.try_acquire().map_err(|_| full())?;
        if self.running.available_permits() == 0 {
            tracing::info!("waiting for another transfer to end");
        }
        let running = self.running.acquire().await.map_err(|_| full())?;
        Ok(Turn { queue: self, _permits: [admitted, running], large: None })
    }
}

impl Turn<'_> {
    /// Says how many bytes its lists have come to. Only one transfer at a time goes on with large ones.
    pub async fn grow_to(&mut self, bytes: usize) {
        if bytes > LARGE && self.large.is_none() {
            self.large = self.queue.large.acquire().await.ok();
        }
    }
}

#[cfg(test)]
mod tests {
    use futures::FutureExt;

    use super::*;

    #[test]
    fn a_full_queue_turns_the_next_away_and_moves_up_in_order() {
        let queue = Queue::new(NonZero::<u16>::MIN);
        let first = queue.enter().now_or_never().unwrap().unwrap();
        let mut waiting: Vec<_> = (0..MOST_WAITING).map(|_| Box::pin(queue.enter())).collect();
        assert!(waiting.iter_mut().all(|next| next.now_or_never().is_none()));
        assert!(
            queue.enter().now_or_never().unwrap().is_err_and(|failure| failure.kind == Kind::Interrupted)
        );
        drop(first);
        assert!((&mut waiting[1]).now_or_never().is_none());
        assert!((&mut waiting[0]).now_or_never().is_some_and(|turn| turn.is_ok()));
    }

    #[test]
    fn one_large_plan_holds_up_another_but_no_small_one() {
        let queue = Queue::new(DEFAULT_AT_ONCE);
        let [mut one, mut other] = [(); 2].map(|()| queue.enter().now_or_never().unwrap().unwrap());
        assert!([LARGE + 1, 2 * LARGE].iter().all(|&bytes| one.grow_to(bytes).now_or_never().is_some()));
        assert!(other.grow_to(LARGE).now_or_never().is_some());
        assert!(other.grow_to(LARGE + 1).now_or_never().is_none());
        drop(one);
        assert!(other.grow_to(LARGE + 1).now_or_never().is_some());
    }
}
