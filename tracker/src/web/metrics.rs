//! The tracker's health, and its metrics, which cover every site.

use axum::extract::State as Shared;
use blockferry_common::{metrics::Scrape, net::http::Refusal};
use blockferry_model::failure::Kind;

use super::Site;
use crate::catalog::{ImageRow, State, Transfer};

/// Tells only whether the catalog can be read, so anyone may ask.
pub(super) async fn health(Shared(site): Shared<Site>) -> Result<&'static str, Refusal> {
    let read = site.service.read(|txn| txn.tags_revision()).await;
    read.map(|_| "ok\n").map_err(|failure| {
        tracing::warn!("the health check failed: {failure}");
        Refusal(Kind::Interrupted.because("the catalog cannot be read"))
    })
}

pub(super) async fn scrape(Shared(Site { service, .. }): Shared<Site>) -> Result<Scrape, Refusal> {
    let catalog_bytes = service.with_catalog(|catalog| catalog.store().view()?.size()).await?;
    let (sites, images, transfers) =
        service.read(|txn| Ok((txn.sites()?, txn.all::<ImageRow>()?.len(), txn.all::<Transfer>()?))).await?;
    let running =
        transfers.iter().filter(|(_, transfer)| matches!(transfer.state, State::Running(_))).count();
    let live = sites.iter().map(|library| (&library.name.site, library.live_daemon().is_some().into()));

    let mut scrape =
        Scrape::new("tracker", &service.transfers, sites.iter().map(|library| &library.name.site));
    scrape.gauge_by_site("site_live", "Whether a site's daemon is connected", live);
    scrape.gauge("running_transfers", "Transfers under way", running as u64);
    scrape.gauge("images", "Images in the catalog", images as u64);
    scrape.gauge("catalog_bytes", "The catalog's size on disk", catalog_bytes);
    Ok(scrape)
}
