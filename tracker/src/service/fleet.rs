//! The calls by which sites are looked at and looked after from elsewhere.

use blockferry_common::net::Access;
use blockferry_model::{
    failure::{Malformed, Result, required},
    names::SiteName,
};
use blockferry_proto::{
    AskSiteRequest, ChoreOutcome, Posting, ReportChoreRequest, RetireSiteRequest, Retirement, SiteHook,
};

use super::{
    gate::{self, Gate},
    shared::{LOOK_EVERY, SharedCatalog},
};
use crate::catalog::{chores, fleet, retirement};

pub(super) async fn postings(catalog: &SharedCatalog, tag: Option<String>) -> Result<Vec<Posting>> {
    let tag = tag.map(|tag| tag.parse()).transpose()?;
    catalog.read(move |txn| fleet::postings(txn, tag.as_ref())).await
}

pub(super) async fn hooks(catalog: &SharedCatalog, image: &str) -> Result<Vec<SiteHook>> {
    let image = image.parse()?;
    let hooks = catalog.read(move |txn| fleet::hooks_for(txn, image)).await?;
    Ok(hooks
        .into_iter()
        .map(|(site, hook)| SiteHook { site: site.to_string(), hook: Some(hook.into()) })
        .collect())
}

/// It waits for as long as the site's daemon is live.
pub(super) async fn ask(
    catalog: &SharedCatalog,
    gate: &Gate,
    access: Access,
    request: AskSiteRequest,
) -> Result<ChoreOutcome> {
    let (site, chore, asker): (SiteName, _, _) =
        (request.site.parse()?, required(request.chore)?.try_into()?, access.clone());
    let mut notices = catalog.news().notices();
    let id = catalog
        .run(move |catalog| {
            let id = chores::ask(catalog, &asker, &site, &chore)?;
            tracing::info!(%site, by = gate::caller(&asker), ?chore, "asked");
            Ok(id)
        })
        .await?;
    loop {
        if let Some(outcome) = catalog.run(move |catalog| chores::collect(catalog, id)).await? {
            return Ok(outcome.into());
        }
        let _ = tokio::time::timeout(LOOK_EVERY, notices.wait_for(&id.to_string())).await;
        gate.check_standing(&access).await?;
    }
}

pub(super) async fn take_outcome(
    catalog: &SharedCatalog,
    access: Access,
    request: ReportChoreRequest,
) -> Result<()> {
    let (id, outcome) = (
        request.id.parse().map_err(|_| Malformed("a chore's id is no uuid"))?,
        required(request.outcome)?.try_into()?,
    );
    catalog.run(move |catalog| chores::report(catalog, &access, id, &outcome)).await
}

pub(super) async fn retire(
    catalog: &SharedCatalog,
    access: Access,
    request: RetireSiteRequest,
) -> Result<Retirement> {
    let site: SiteName = request.site.parse()?;
    let only_copies = catalog.run(move |catalog| retirement::retire(catalog, &site, request.dry_run)).await?;
    if !request.dry_run {
        tracing::info!(site = request.site, by = gate::caller(&access), "retired");
    }
    Ok(Retirement { only_copies })
}
