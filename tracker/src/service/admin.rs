//! What only an administrator may ask.

use blockferry_model::{failure::Result, names::SiteName, time::Timestamp};
use blockferry_proto::{CatalogRows, CheckReply};

use super::{Replies, Service, caller, gone};
use crate::{
    authority::Register,
    catalog::Access,
    store::{self, Table},
};

const BYTES_PER_MESSAGE: usize = 1 << 20;

impl Service {
    pub(super) async fn send_catalog(self, replies: Replies<CatalogRows>) -> Result<()> {
        self.with_catalog(move |catalog| {
            let view = catalog.store().view()?;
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

    pub(super) async fn check_catalog(&self) -> Result<CheckReply> {
        let findings = self.with_catalog(|catalog| catalog.check()).await?;
        Ok(CheckReply {
            problems: findings.problems,
            rows: findings.rows.into_iter().map(|(table, rows)| (table.into(), rows)).collect(),
        })
    }

    /// Returns whether the name is known to have been enrolled. A copy of the authority may have done so unseen.
    pub(super) async fn revoke_name(&self, access: &Access, name: SiteName) -> Result<bool> {
        tracing::info!(%name, by = caller(access), "revoking");
        let authority = self.authority.clone();
        self.with_catalog(move |catalog| {
            let noted = authority.as_ref().map(|authority| authority.last(Register::Enrolled, &name));
            let issued = noted.transpose()?.flatten().max(catalog.enrolled(&name)?);
            // The clock may have been set back since.
            let at = Timestamp::now().max(issued.unwrap_or_default());
            catalog.revoke(&name, at)?;
            authority.map_or(Ok(()), |authority| authority.note(Register::Revoked, &name, at))?;
            Ok(issued.is_some())
        })
        .await
    }
}
