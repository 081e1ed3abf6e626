//! What only an administrator may ask.

use std::sync::Arc;

use blockferry_model::{failure::Result, names::SiteName, time::Timestamp};
use blockferry_proto::{CatalogRows, CheckReply};

use super::{
    gate::caller,
    replies::{Replies, gone},
    shared::SharedCatalog,
};
use crate::{
    authority::{Authority, Register},
    catalog::{authority, check, libraries::Access, revocations},
    store,
    store::Table,
};

const BYTES_PER_MESSAGE: usize = 1 << 20;

pub(super) async fn send_catalog(catalog: SharedCatalog, replies: Replies<CatalogRows>) -> Result<()> {
    catalog
        .run(move |catalog| {
            let view = catalog.snapshot()?;
            for table in Table::copied() {
                let empty = || CatalogRows { table: table.name().into(), ..CatalogRows::default() };
                let (mut message, mut bytes) = (empty(), 0);
                let send = |message| replies.0.blocking_send(Ok(message)).map_err(|_| gone());
                store::pages(&*view, table, &[], |page| {
                    for (key, value) in page {
                        bytes += key.len() + value.len();
                        message.keys.push(key);
                        message.values.push(value);
                        if bytes >= BYTES_PER_MESSAGE {
                            bytes = 0;
                            send(std::mem::replace(&mut message, empty()))?;
                        }
                    }
                    Ok(())
                })?;
                send(message)?;
            }
            Ok(())
        })
        .await
}

pub(super) async fn check_catalog(catalog: &SharedCatalog) -> Result<CheckReply> {
    let findings = catalog.run(check::run).await?;
    Ok(CheckReply {
        problems: findings.problems,
        rows: findings.rows.into_iter().map(|(table, rows)| (table.into(), rows)).collect(),
    })
}

/// Returns whether the name is known to have been enrolled. A copy of the authority may have done so unseen.
pub(super) async fn revoke_name(
    catalog: &SharedCatalog,
    authority: Option<Arc<Authority>>,
    access: &Access,
    name: SiteName,
) -> Result<bool> {
    tracing::info!(%name, by = caller(access), "revoking");
    catalog
        .run(move |catalog| {
            let noted = authority.as_ref().map(|authority| authority.last(Register::Enrolled, &name));
            let issued = noted.transpose()?.flatten().max(authority::enrolled(catalog, &name)?);
            // The clock may have been set back since.
            let at = Timestamp::now().max(issued.unwrap_or_default());
            revocations::revoke(catalog, &name, at)?;
            authority.map_or(Ok(()), |authority| authority.note(Register::Revoked, &name, at))?;
            Ok(issued.is_some())
        })
        .await
}
