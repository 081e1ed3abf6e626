//! `tracker backup` and `tracker check`.

use std::{collections::BTreeMap, fs, path::PathBuf, sync::Arc};

use blockferry_host::{durable, task::blocking};
use blockferry_model::{
    failure::{Kind, OnFile, Result, ensure},
    names::printable,
    units::count,
};
use blockferry_proto::{BackupRequest, CatalogRows, CheckRequest, status, status::Call};
use serde_json::json;

use super::{
    restore::Provenance,
    session::{SHARED, Session, UNFINISHED},
};
use crate::{
    authority::Authority,
    store::{CATALOG, Change, RocksStore, Store, Table},
};

/// Copy the catalog as of one moment, while the tracker serves
///
/// A tracker starts from the copy with `tracker serve --data DIR`. With --data, the certificate authority is
/// copied too. Images are not.
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tracker backup /backup/ferry-monday --data /var/lib/blockferry-tracker")]
pub(super) struct Backup {
    /// A directory that is new or empty
    #[arg(value_name = "DIR")]
    directory: PathBuf,
}

/// Hold the catalog against its invariants
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tracker check --data /backup/ferry-monday")]
pub(super) struct Check {}

impl Backup {
    pub(super) async fn run(self, session: &Session) -> Result<()> {
        let directory = &self.directory;
        if durable::absent_is_none(fs::read_dir(directory))
            .on("read", directory)?
            .is_some_and(|mut entries| entries.next().is_some())
        {
            return Err(Kind::Usage
                .because(format!("{} is not empty; back up to a new directory", directory.display())));
        }
        let provenance = Provenance::now(session.given_data.as_deref());
        let mut messages = session
            .tracker()
            .await?
            .calls()
            .max_decoding_message_size(usize::MAX)
            .backup(BackupRequest {})
            .reply()
            .await?;
        // It gets its name only when it is whole, so no tracker starts from half a backup.
        let unfinished = directory.join(UNFINISHED);
        let (store, mut rows) = (Arc::new(RocksStore::open(&unfinished)?), 0);
        while let Some(message) = status::next(&mut messages).await? {
            rows += message.keys.len() as u64;
            let (store, change) = (store.clone(), change_from(message)?);
            blocking(move || store.commit(&change)).await?;
        }
        drop(store);
        provenance.write(&unfinished)?;
        let authority = session.given_data.as_deref().map(Authority::existing).transpose()?.flatten();
        authority.as_ref().map_or(Ok(()), |authority| authority.copy_to(directory))?;
        durable::rename("backup.name", &unfinished, &directory.join(CATALOG))?;
        durable::sync_directory(durable::parent(directory))?;

        let with = if authority.is_some() {
            "and the certificate authority"
        } else {
            "(without a certificate authority)"
        };
        let document =
            json!({"path": directory.display().to_string(), "rows": rows, "authority": authority.is_some()});
        session.output.print(
            &document,
            &format!("copied {} of the catalog {with} to {}", count(rows, "row"), directory.display()),
        )
    }
}

fn change_from(message: CatalogRows) -> Result<Change> {
    let table = Table::ALL.iter().find(|table| table.name() == message.table);
    let table = *table.ok_or_else(|| {
        Kind::Other.because("the tracker is newer than this program; back up with its version")
    })?;
    ensure(message.keys.len() == message.values.len(), "rows are cut short")?;
    let writes = message.keys.into_iter().zip(message.values).map(|(key, value)| ((table, key), Some(value)));
    Ok(Change { writes: writes.collect(), ..Change::default() })
}

impl Check {
    pub(super) async fn run(self, session: &Session) -> Result<()> {
        // Other commands would start an empty catalog there, and that has no problems.
        if let (None, Some(data)) = (session.database()?, &session.given_data)
            && ![CATALOG, SHARED].iter().any(|name| data.join(name).exists())
        {
            return Err(Kind::NotFound.because(format!("{} holds no catalog to check", data.display())));
        }
        let reply = session.tracker().await?.calls().check(CheckRequest {}).reply().await?;
        let rows: BTreeMap<_, _> = reply.rows.into_iter().collect();
        let counted =
            [(Table::Images, "image"), (Table::Clusters, "cluster"), (Table::Nodes, "manifest node")];
        let counts = counted.map(|(table, noun)| count(rows.get(table.name()).copied().unwrap_or(0), noun));
        let mut lines: Vec<_> = reply.problems.iter().map(|problem| printable(problem)).collect();
        lines.push(format!(
            "checked {}: {}",
            counts.join(", "),
            count(reply.problems.len() as u64, "problem")
        ));
        session.output.print(&json!({"problems": reply.problems, "rows": rows}), &lines.join("\n"))?;
        if reply.problems.is_empty() {
            return Ok(());
        }
        Err(Kind::Verification.because(
            "the catalog is damaged; start from a backup or an empty catalog, which the agents refill",
        ))
    }
}
