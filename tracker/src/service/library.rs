//! Calls that keep libraries and their tag paths in step with the catalog.

use std::{
    collections::BTreeSet,
    time::{Duration, Instant},
};

use blockferry_model::{
    failure::{Kind, Result, ensure, required},
    hello::Hello,
    holding,
    holding::{Holding, LibraryName},
    ids::{parse_all, texts},
    names::{TagName, printable},
};
use blockferry_proto::{
    IsLeasedReply, IsLeasedRequest, MoveTagRequest, SyncReply, SyncRequest, TagMove, sync_reply::Tag,
    sync_request::Inventory,
};

use super::shared::SharedCatalog;
use crate::catalog::{holdings, leases, libraries::Access, pending, settling, tags, tags::TagRequest};

/// How long moving a tag waits for the daemons to follow. A slower one follows by itself.
const TAG_PATHS_TIMEOUT: Duration = Duration::from_secs(10);

pub(super) async fn sync_library(
    catalog: &SharedCatalog,
    access: Access,
    hello: Hello,
    request: SyncRequest,
) -> Result<SyncReply> {
    let library: LibraryName = required(request.library)?.try_into()?;
    let (inventory, asked) =
        (required(request.inventory)?, parse_all::<TagName, BTreeSet<_>>(&request.tags)?);
    catalog
        .run(move |catalog| {
            let (in_step, mut unknown, held) = match inventory {
                Inventory::Digest(digest) => {
                    let held = holdings::check_in(catalog, &access, &library, &hello)?;
                    (holding::digest(&held)[..] == digest, Vec::new(), held)
                }
                Inventory::Holdings(list) => {
                    let holdings =
                        list.holdings.into_iter().map(<(_, Holding)>::try_from).collect::<Result<_, _>>()?;
                    let unknown = holdings::replace(catalog, &access, &library, &holdings)?;
                    (true, unknown, holdings::check_in(catalog, &access, &library, &hello)?)
                }
            };
            let (tags, tags_revision) = catalog.read(|txn| {
                unknown.extend(settling::due(txn, library.id, &held, request.spare_drafts)?);
                Ok((tags::for_library(txn, &held, &asked)?, tags::revision(txn)?))
            })?;
            let tags = tags
                .into_iter()
                .map(|(tag, (image, at))| (tag.to_string(), Tag { image: image.to_string(), set_at: at.0 }))
                .collect();
            Ok(SyncReply { in_step, unknown: texts(unknown), tags, tags_revision })
        })
        .await
}

pub(super) async fn leased(
    catalog: &SharedCatalog,
    access: Access,
    request: IsLeasedRequest,
) -> Result<IsLeasedReply> {
    let (library, image) = (required(request.library)?.try_into()?, request.image.parse()?);
    catalog
        .read(move |txn| {
            let (leased, awaited_by) =
                (leases::is_leased(txn, &access, &library, image)?, pending::awaited_by(txn, image)?);
            Ok(IsLeasedReply {
                leased: leased || awaited_by.is_some(),
                awaited_by: awaited_by.map(|tag| tag.to_string()),
            })
        })
        .await
}

pub(super) async fn point_tag(
    catalog: &SharedCatalog,
    access: Access,
    request: MoveTagRequest,
) -> Result<TagMove> {
    let tag: TagName = request.tag.parse()?;
    if let Some(identity) = access.as_ref().filter(|identity| !identity.may_move(&tag)) {
        return Err(Kind::Denied.because(format!(
            "{} may move only the tags {}, not {tag}",
            identity.name,
            identity.tags.join(", ")
        )));
    }
    ensure(request.by.len() <= 255 && request.request.len() <= 64, "a request's text is too long")?;
    if request.dry_run {
        if let Some(pending) = request.pending {
            let image = request.image.filter(|_| pending).map(|image| image.parse()).transpose()?;
            catalog.run(move |catalog| pending::note(catalog, &tag, &request.request, image)).await?;
        }
        return Ok(TagMove::default());
    }
    let expect = request.expect.map(|image| (!image.is_empty()).then(|| image.parse()).transpose());
    let request = TagRequest {
        tag,
        image: request.image.map(|image| image.parse()).transpose()?,
        expect: expect.transpose()?,
        by: access.map_or_else(|| printable(&request.by), |identity| identity.name.to_string()),
        id: request.request,
    };
    let moved = catalog.run(move |catalog| tags::make_move(catalog, &request)).await?;
    tracing::info!(by = moved.by, "{} names {}", moved.tag, moved.to);

    let (revision, began) = (catalog.read(tags::revision).await?, Instant::now());
    loop {
        let tag = moved.tag.clone();
        let behind = catalog.read(move |txn| tags::sites_behind(txn, &tag, revision)).await?;
        if began.elapsed() >= TAG_PATHS_TIMEOUT || behind.iter().all(|site| site.live_daemon().is_none()) {
            return Ok(TagMove { behind: texts(behind.iter().map(|site| &site.name.site)), ..moved.into() });
        }
        tokio::time::sleep(Duration::from_millis(10) + began.elapsed() / 10).await;
    }
}
