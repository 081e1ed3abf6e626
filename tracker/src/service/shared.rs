//! The catalog as async code uses it.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use blockferry_common::heap;
use blockferry_host::task::blocking;
use blockferry_model::failure::Result;

use crate::{
    catalog::{Catalog, Transaction, settling, transfers::LEASE},
    store::News,
};

/// How often to look for changes whose notices may have been lost.
pub(super) const LOOK_EVERY: Duration = Duration::from_millis(500);
/// Enough for several gigabytes of new blocks.
const SETTLING_TIME: Duration = Duration::from_secs(15);
/// A step that takes longer may have used much memory.
const LONG_STEP: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub(crate) struct SharedCatalog(Arc<Catalog>);

impl SharedCatalog {
    pub(crate) fn new(catalog: Catalog) -> Self {
        Self(catalog.into())
    }

    /// For whoever may block.
    pub(crate) fn direct(&self) -> &Catalog {
        &self.0
    }

    pub(crate) fn news(&self) -> &News {
        self.0.store().news()
    }

    /// Whether the store has been out of reach so lately that daemons and transfers may not have renewed their leases.
    pub(super) fn is_recovering(&self) -> bool {
        self.news().was_lost_within(LEASE)
    }

    /// Gives a site that has just received an image some time to settle its draft, so that the matrix is exact.
    pub(super) async fn settled(&self) -> Result<&Self> {
        let began = Instant::now();
        while began.elapsed() < SETTLING_TIME && self.read(settling::is_under_way).await? {
            tokio::time::sleep(Duration::from_millis(10) + began.elapsed() / 10).await;
        }
        Ok(self)
    }

    /// Works on the catalog, off the runtime's threads.
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Catalog) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let catalog = self.0.clone();
        blocking(move || {
            let (began, result) = (Instant::now(), work(&catalog));
            if began.elapsed() > LONG_STEP {
                heap::trim();
            }
            result
        })
        .await
    }

    pub(crate) async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&mut Transaction) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.run(|catalog| catalog.read(read)).await
    }
}
