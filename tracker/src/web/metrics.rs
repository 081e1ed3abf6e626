//! The tracker's health, and its metrics, which cover every site.

use axum::extract::State as Shared;
use blockferry_common::{metrics::Scrape, net::http::Refusal};
use blockferry_model::failure::Kind;

use super::subject::Subject;
use crate::catalog::{
    rows::{ImageRow, Transfer},
    sites, tag_rows,
};

/// Tells only whether this tracker can read its catalog, so anyone may ask.
pub(super) async fn health(
    Shared(Subject { catalog, .. }): Shared<Subject>,
) -> Result<&'static str, Refusal> {
    let read = catalog.read(tag_rows::revision).await;
    read.map(|_| "ok\n").map_err(|failure| {
        tracing::warn!("the health check failed: {failure}");
        let outdated = catalog.direct().outdated().borrow().clone();
        Refusal(outdated.unwrap_or_else(|| Kind::Interrupted.because("the catalog cannot be read")))
    })
}

pub(super) async fn scrape(
    Shared(Subject { catalog, counts, .. }): Shared<Subject>,
) -> Result<Scrape, Refusal> {
    let catalog_bytes = catalog.run(|catalog| catalog.store().view()?.size()).await?;
    let (sites, images, transfers) = catalog
        .read(|txn| Ok((sites::all(txn)?, txn.all::<ImageRow>()?.len(), txn.all::<Transfer>()?)))
        .await?;
    let running = transfers.iter().filter(|(_, transfer)| transfer.is_running()).count();
    let live = sites.iter().map(|library| (&library.name.site, library.live_daemon().is_some().into()));

    let mut scrape = Scrape::new("tracker", &counts, sites.iter().map(|library| &library.name.site));
    scrape.gauge_by_site("site_live", "Whether a site's daemon is connected", live);
    scrape.gauge("running_transfers", "Transfers under way", running as u64);
    scrape.gauge("images", "Images in the catalog", images as u64);
    scrape.gauge("catalog_bytes", "The catalog's size on disk", catalog_bytes);
    Ok(scrape)
}
