//! Keeps hashing and file I/O off the runtime's threads.

use std::{num::NonZero, panic::resume_unwind};

use blockferry_model::failure::Result;

/// Starts `work` on a thread that may block. It runs to its end even if the future is dropped.
pub fn blocking<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> impl Future<Output = T> {
    let span = tracing::Span::current();
    let task = tokio::task::spawn_blocking(move || span.in_scope(work));
    async move {
        match task.await {
            Ok(result) => result,
            Err(error) if error.is_panic() => resume_unwind(error.into_panic()),
            // The runtime is shutting down, and will drop the caller too.
            Err(_) => std::future::pending().await,
        }
    }
}

/// Lets work that may block use a shared object, on a thread of its own.
pub trait Blocking: Clone + Send + 'static {
    fn blocking<T: Send + 'static, F: FnOnce(&Self) -> Result<T> + Send + 'static>(
        &self,
        work: F,
    ) -> impl Future<Output = Result<T>> + Send + use<Self, T, F> {
        let shared = self.clone();
        blocking(move || work(&shared))
    }
}

impl<T: Clone + Send + 'static> Blocking for T {}

pub fn cores() -> usize {
    std::thread::available_parallelism().map_or(1, NonZero::get)
}
