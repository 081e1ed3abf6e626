//! The calls about tags and their releases.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use blockferry_common::net::Access;
use blockferry_model::{
    failure::{Kind, Result, ensure},
    ids::{parse_all, texts},
    names::{SiteName, TagName, printable},
    tag::Tag,
};
use blockferry_proto::{
    DeleteTagRequest, DraftReleaseRequest, GetReleasesRequest, ListTagsRequest, MoveTagRequest, NamedImage,
    ReleaseDraft, Releases, TagMove,
};

use super::shared::SharedCatalog;
use crate::catalog::{
    fleet,
    move_requests::TagRequest,
    moves, pending, releases, rollout_rows, tag_rows,
    tags::{self, Reception},
};

/// How long moving a tag waits for the daemons to follow. A slower one follows by itself.
const TAG_PATHS_TIMEOUT: Duration = Duration::from_secs(10);
const MOST_NAMED_SITES: usize = 10_000;

pub(super) async fn list(catalog: &SharedCatalog, request: ListTagsRequest) -> Result<Vec<Tag>> {
    let name = request.name.map(|name| name.parse()).transpose()?;
    let mut tags =
        catalog.read(move |txn| tags::with_history(txn, name.as_ref(), request.with_deleted)).await?;
    if !request.with_releases {
        tags.iter_mut().flat_map(|tag| &mut tag.history).for_each(|moved| moved.release = None);
    }
    Ok(tags)
}

/// Who asks: a certificate's name, or else what the caller says.
pub(super) fn author(access: &Access, claimed: &str) -> Result<String> {
    ensure(claimed.len() <= 255, "a request's text is too long")?;
    Ok(access.as_ref().map_or_else(|| printable(claimed), |identity| identity.name.to_string()))
}

pub(super) async fn delete(
    catalog: &SharedCatalog,
    access: Access,
    request: DeleteTagRequest,
) -> Result<NamedImage> {
    let (tag, by) = (movable(&access, &request.tag)?, author(&access, &request.by)?);
    if let Some(identity) = access.filter(|identity| identity.sites.is_limit()) {
        return Err(Kind::Denied
            .because(format!("{by} may affect only {}, and a tag is deleted at all sites", identity.sites)));
    }
    let image = catalog.run(move |catalog| moves::delete(catalog, &tag)).await?;
    tracing::info!(by, "{} is deleted", request.tag);
    catalog.read(move |txn| fleet::named(txn, image)).await
}

pub(super) fn movable(access: &Access, tag: &str) -> Result<TagName> {
    let tag = tag.parse()?;
    access.as_ref().map_or(Ok(()), |identity| identity.check_move(&tag)).map(|()| tag)
}

pub(super) async fn point(
    catalog: &SharedCatalog,
    access: Access,
    request: MoveTagRequest,
) -> Result<TagMove> {
    let MoveTagRequest { tag, image, expect, by, request: id, dry_run, pending, release, unsigned, at } =
        request;
    let tag = movable(&access, &tag)?;
    ensure(id.len() <= 64 && at.len() <= MOST_NAMED_SITES, "a request's text is too long")?;
    let (by, at) = (author(&access, &by)?, Vec::from_iter(parse_all::<SiteName, BTreeSet<_>>(&at)?));
    access.iter().try_for_each(|identity| at.iter().try_for_each(|site| identity.check_push(site)))?;
    if dry_run && pending.is_none() {
        return Ok(TagMove::default());
    }
    let image = image.map(|image| image.parse()).transpose()?;
    let expect = expect.map(|image| (!image.is_empty()).then(|| image.parse()).transpose()).transpose()?;
    let made = catalog.run(move |catalog| {
        let release =
            release.map(|release| releases::verified(release.try_into()?, &tag, &by)).transpose()?;
        let request = TagRequest { tag, image, expect, access, by, id, release, unsigned, at };
        match pending.filter(|_| dry_run) {
            Some(is_coming) => pending::note(catalog, &request, is_coming).map(|()| None),
            None => moves::make(catalog, &request).map(Some),
        }
    });
    let Some(moved) = made.await? else { return Ok(TagMove::default()) };
    tracing::info!(by = moved.by, "{} names {}", moved.tag, moved.to);

    let (revision, began) = (catalog.read(tag_rows::revision).await?, Instant::now());
    loop {
        let asked = moved.clone();
        let Reception { behind, refused, fetching, exempt } =
            catalog.read(move |txn| tags::reception(txn, &asked, revision)).await?;
        if began.elapsed() >= TAG_PATHS_TIMEOUT || behind.iter().all(|site| site.live_daemon().is_none()) {
            let refused =
                refused.into_iter().map(|(site, refusal)| (site.to_string(), refusal.into())).collect();
            return Ok(TagMove {
                behind: texts(behind.iter().map(|site| &site.name.site)),
                refused,
                fetching: texts(fetching),
                exempt: texts(exempt),
                ..moved.into()
            });
        }
        tokio::time::sleep(Duration::from_millis(10) + began.elapsed() / 10).await;
    }
}

pub(super) async fn draft_release(
    catalog: &SharedCatalog,
    access: Access,
    request: DraftReleaseRequest,
) -> Result<ReleaseDraft> {
    let (tag, image) =
        (movable(&access, &request.tag)?, request.image.map(|image| image.parse()).transpose()?);
    let site = request.site.map(|site| site.parse()).transpose()?;
    catalog
        .read(move |txn| {
            let (number, current) = releases::outset(txn, &tag)?;
            let draft = ReleaseDraft { number, current: current.map(Into::into), ..ReleaseDraft::default() };
            if request.without_image {
                return Ok(draft);
            }
            let (root, earlier) = releases::subject(txn, &tag, image, site.as_slice(), request.with_earlier)?;
            Ok(ReleaseDraft {
                seal: root.seal().0.into(),
                size: root.size,
                earlier: earlier.map(Into::into),
                ..draft
            })
        })
        .await
}

pub(super) async fn releases_of(catalog: &SharedCatalog, request: GetReleasesRequest) -> Result<Releases> {
    let image = request.image.parse()?;
    catalog
        .read(move |txn| {
            let pending = pending::awaiting(txn, image)?
                .into_iter()
                .chain(rollout_rows::awaiting(txn, image)?)
                .filter_map(|(_, release)| release.map(Into::into));
            Ok(Releases {
                pending: pending.collect(),
                current: releases::naming(txn, image)?.into_iter().map(Into::into).collect(),
            })
        })
        .await
}
