//! Calls that keep libraries and their tag paths in step with the catalog.

use std::time::{Duration, Instant};

use blockferry_model::{
    failure::{Kind, Result, ensure, required},
    holding::{Holding, LibraryName},
    ids::{parse_all, texts},
    names::{TagName, printable},
};
use blockferry_proto::{
    IsLeasedReply, IsLeasedRequest, MoveTagRequest, SyncReply, SyncRequest, TagMove, sync_reply::Tag,
    sync_request::Inventory,
};

use super::Service;
use crate::catalog::{Access, TagRequest};

/// How long moving a tag waits for the daemons to follow. A slower one follows by itself.
const TAG_PATHS_TIMEOUT: Duration = Duration::from_secs(10);

impl Service {
    pub(super) async fn sync_library(&self, access: Access, request: SyncRequest) -> Result<SyncReply> {
        let library: LibraryName = required(request.library)?.try_into()?;
        let (inventory, asked) = (required(request.inventory)?, parse_all::<TagName, Vec<_>>(&request.tags)?);
        self.with_catalog(move |catalog| {
            let (in_step, unknown) = match inventory {
                Inventory::Digest(digest) => (catalog.in_step(&access, &library, &digest)?, Vec::new()),
                Inventory::Holdings(list) => {
                    let holdings =
                        list.holdings.into_iter().map(<(_, Holding)>::try_from).collect::<Result<_, _>>()?;
                    (true, catalog.replace_holdings(&access, &library, &holdings)?)
                }
            };
            let (tags, tags_revision) =
                catalog.read(|txn| Ok((txn.tags_for(library.id, &asked)?, txn.tags_revision()?)))?;
            let tags = tags
                .into_iter()
                .map(|(tag, (image, at))| (tag.to_string(), Tag { image: image.to_string(), set_at: at.0 }))
                .collect();
            Ok(SyncReply { in_step, unknown: texts(unknown), tags, tags_revision })
        })
        .await
    }

    pub(super) async fn leased(&self, access: Access, request: IsLeasedRequest) -> Result<IsLeasedReply> {
        let (library, image) = (required(request.library)?.try_into()?, request.image.parse()?);
        self.read(move |txn| {
            let (leased, awaited_by) = (txn.is_leased(&access, &library, image)?, txn.awaited_by(image)?);
            Ok(IsLeasedReply {
                leased: leased || awaited_by.is_some(),
                awaited_by: awaited_by.map(|tag| tag.to_string()),
            })
        })
        .await
    }

    pub(super) async fn point_tag(&self, access: Access, request: MoveTagRequest) -> Result<TagMove> {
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
                self.with_catalog(move |catalog| catalog.set_pending_move(&tag, &request.request, image))
                    .await?;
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
        let moved = self.with_catalog(move |catalog| catalog.move_tag(&request)).await?;
        tracing::info!(by = moved.by, "{} names {}", moved.tag, moved.to);

        let (revision, began) = (self.read(|txn| txn.tags_revision()).await?, Instant::now());
        loop {
            let tag = moved.tag.clone();
            let behind = self.read(move |txn| txn.sites_behind(&tag, revision)).await?;
            if began.elapsed() >= TAG_PATHS_TIMEOUT || behind.iter().all(|site| site.live_daemon().is_none())
            {
                return Ok(TagMove {
                    behind: texts(behind.iter().map(|site| &site.name.site)),
                    ..moved.into()
                });
            }
            tokio::time::sleep(Duration::from_millis(10) + began.elapsed() / 10).await;
        }
    }
}
