//! Whether a tracker can use its catalog. One that cannot says so, and sends its callers to look for another.

use std::time::Duration;

use blockferry_model::failure::Failure;
use blockferry_proto::tracker_server::SERVICE_NAME;
use tokio::sync::watch;
use tonic_health::{ServingStatus, server::HealthReporter};

use crate::{catalog::Catalog, store::Contact};

/// How long a tracker keeps its callers while it is unfit.
const CUT_OFF_AFTER: Duration = Duration::from_secs(3);

#[derive(Clone)]
pub(super) struct Fitness {
    contact: watch::Receiver<Contact>,
    outdated: watch::Receiver<Option<Failure>>,
}

impl Fitness {
    pub(super) fn of(catalog: &Catalog) -> Self {
        Self { contact: catalog.store().news().contact(), outdated: catalog.outdated() }
    }

    /// Waits until it is as `wanted`. Gives none if the catalog is closed first.
    async fn until(&mut self, wanted: bool) -> Option<()> {
        while wanted != self.is_fit() {
            tokio::select! {
                changed = self.contact.changed() => changed.ok()?,
                changed = self.outdated.changed() => changed.ok()?,
            }
        }
        Some(())
    }

    fn is_fit(&self) -> bool {
        *self.contact.borrow() != Contact::Lost && self.outdated.borrow().is_none()
    }

    /// Agents and load balancers choose a tracker by this.
    pub(super) async fn report_to(mut self, health: HealthReporter) -> Option<()> {
        loop {
            let fit = self.is_fit();
            let status = if fit { ServingStatus::Serving } else { ServingStatus::NotServing };
            for service in ["", SERVICE_NAME] {
                health.set_service_status(service, status).await;
            }
            self.until(!fit).await?;
        }
    }

    /// Resolves once the tracker has been unfit for a while.
    pub(super) async fn cut_off(mut self) {
        while self.until(false).await.is_some() {
            if tokio::time::timeout(CUT_OFF_AFTER, self.until(true)).await.is_err() {
                return;
            }
        }
    }
}
