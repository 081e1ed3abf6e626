//! Backups, checks and quotas.

use blockferry_common::net::Access;
use blockferry_model::failure::{Result, required};
use blockferry_proto::{self as proto, CatalogRows, CheckReply, quota::Holder};

use super::{
    gate::caller,
    replies::{Replies, gone},
    shared::SharedCatalog,
};
use crate::{
    catalog::{
        check,
        quotas::{self, Usage},
        rows::{Payer, Quota},
    },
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

pub(super) async fn set_quota(
    catalog: &SharedCatalog,
    access: &Access,
    wanted: proto::Quota,
) -> Result<proto::Quota> {
    let payer = match required(wanted.holder)? {
        Holder::Publisher(name) => Payer::Publisher(name.parse()?),
        Holder::Site(name) => Payer::Site(name.parse()?),
    };
    tracing::info!(
        by = caller(access),
        bytes = wanted.bytes,
        transfers = wanted.transfers,
        "setting the quota of {payer}"
    );
    let set = move |catalog: &_| {
        quotas::set(catalog, &payer, wanted.bytes, wanted.transfers).map(|set| (payer, set))
    };
    catalog.run(set).await.map(quota_message)
}

pub(super) async fn list_quotas(catalog: &SharedCatalog) -> Result<Vec<proto::Quota>> {
    Ok(catalog.read(quotas::all).await?.into_iter().map(quota_message).collect())
}

fn quota_message((payer, (Quota { bytes, transfers, .. }, usage)): (Payer, (Quota, Usage))) -> proto::Quota {
    let holder = match payer {
        Payer::Publisher(name) => Holder::Publisher(name.to_string()),
        Payer::Site(name) => Holder::Site(name.to_string()),
    };
    proto::Quota { holder: Some(holder), bytes, transfers, used_bytes: usage.bytes, running: usage.running }
}
