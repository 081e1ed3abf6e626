//! Calls that keep libraries and their tag paths in step with the catalog.

use std::collections::BTreeSet;

use blockferry_common::net::Access;
use blockferry_model::{
    failure::{Result, required},
    hello::Hello,
    holding,
    holding::{Holding, LibraryName},
    ids::{parse_all, texts},
    names::TagName,
};
use blockferry_proto::{IsLeasedReply, IsLeasedRequest, SyncReply, SyncRequest, sync_request::Inventory};

use super::shared::SharedCatalog;
use crate::catalog::{holdings, leases, pending, rollout_rows, settling, tag_rows, tags};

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
            let (tags, deleted, tags_revision) = catalog.read(|txn| {
                unknown.extend(settling::due(txn, library.id, &held, request.spare_drafts)?);
                let tags = tags::for_library(txn, &library, &held, &asked, request.with_releases)?;
                let deleted =
                    tags::deleted(txn, asked.iter().filter(|tag| !tags.contains_key(tag)).collect())?;
                Ok((tags, deleted, tag_rows::revision(txn)?))
            })?;
            let tags = tags.into_iter().map(|(tag, pointer)| (tag.to_string(), pointer.into())).collect();
            let deleted = deleted.into_iter().map(|(tag, at)| (tag.to_string(), at.0)).collect();
            Ok(SyncReply { in_step, unknown: texts(unknown), tags, tags_revision, deleted })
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
            let (leased, by_rollout, awaited_by) = (
                leases::is_leased(txn, &access, &library, image)?,
                rollout_rows::awaiting(txn, image)?.into_iter().next(),
                pending::awaiting(txn, image)?.into_iter().next(),
            );
            Ok(IsLeasedReply {
                leased: leased || by_rollout.is_some() || awaited_by.is_some(),
                by_rollout: by_rollout.is_some(),
                awaited_by: by_rollout.or(awaited_by).map(|(tag, _)| tag.to_string()),
            })
        })
        .await
}
