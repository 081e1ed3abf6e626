//! `tracker migrate`.

use std::{fs, path::Path};

use blockferry_host::{durable, task::blocking};
use blockferry_model::{
    failure::{Failure, Kind, OnFile, Result},
    units::count,
};
use serde_json::json;

use super::{
    restore::Provenance,
    session::{SHARED, Session, UNFINISHED, check_unshared},
    unused::WAYS_TO_A_TRACKER,
};
use crate::{
    authority::{Authority, Register},
    catalog::{Catalog, authority, check, open, revocations, rows::SharedAuthority},
    store,
    store::{CATALOG, Location, PostgresStore, RocksStore, Store, Table, View},
};

/// Copy a catalog between a data directory and PostgreSQL, either way, and check the copy
///
/// Stop the trackers first. The certificate authority goes along; images stay where they are. The source is left
/// as it is, and the copy appears whole or not at all.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  tracker migrate --from /var/lib/blockferry-tracker --to postgres://ferry@db/ferry"
)]
pub(super) struct Migrate {
    /// A tracker's data directory, or a postgres:// URL
    #[arg(long, value_name = "STORE")]
    from: String,

    /// The same, with no catalog in it yet
    #[arg(long, value_name = "STORE")]
    to: String,
}

impl Migrate {
    pub(super) async fn run(self, session: &Session) -> Result<()> {
        let (from, to) = (Location::parse(&self.from)?, Location::parse(&self.to)?);
        session.warn_unused(WAYS_TO_A_TRACKER, "migrate goes by --from and --to");
        if let Location::Directory(data) = &from
            && let Some(provenance) = Provenance::of(data)?
        {
            session.output.warn(provenance.catch_up(data, Authority::existing(data)?.as_ref()));
        }
        let mut document = json!({"from": from.to_string(), "to": to.to_string()});
        let route = format!("from {from} to {to}");
        let (rows, authority) = blocking(move || migrate(&from, &to)).await?;
        (document["rows"], document["authority"]) = (rows.into(), authority.into());
        let with = if authority { " and the certificate authority" } else { "" };
        session
            .output
            .print(&document, &format!("copied {}{with} {route}, and checked the copy", count(rows, "row")))
    }
}

/// Says how many rows were copied, and whether an authority was.
fn migrate(from: &Location, to: &Location) -> Result<(u64, bool)> {
    let mut authority = None;
    if let Location::Directory(data) = from {
        check_unshared(data)?;
        authority = Authority::existing(data)?;
    }
    let source = open::existing(from)?;
    if let Some(authority) = &authority {
        authority
            .noted(Register::Revoked)?
            .iter()
            .try_for_each(|(name, at)| revocations::revoke(&source, name, *at))?;
    }
    let shared = source.read(|txn| txn.get::<SharedAuthority>(&()))?;
    let view = source.snapshot()?;
    match to {
        Location::Postgres(settings) => {
            let store = PostgresStore::open(settings, true)?;
            store.load(&*view, &Table::copied(), || check_vacant(&*store.view()?, to))?;
            let (copy, rows) = verified(Box::new(store), &*view)?;
            authority.as_ref().map_or(Ok(()), |authority| authority.share(&copy))?;
            shared.as_ref().map(|shared| authority::agree(&copy, shared)).transpose()?;
            Ok((rows, authority.is_some() || shared.is_some()))
        }
        Location::Directory(data) if data.join(CATALOG).exists() => Err(occupied(to)),
        Location::Directory(data) => {
            authority.as_ref().map_or(Ok(()), |authority| authority.copy_to(data))?;
            let adopted = shared.map(|shared| Authority::adopt(data, shared)).transpose()?.flatten();
            Ok((into_directory(&*view, data)?, authority.is_some() || adopted.is_some()))
        }
    }
}

fn into_directory(source: &dyn View, data: &Path) -> Result<u64> {
    let unfinished = data.join(UNFINISHED);
    if unfinished.exists() {
        // Opening it fails if another migration is still at work there.
        drop(RocksStore::open(&unfinished)?);
        fs::remove_dir_all(&unfinished).on("remove", &unfinished)?;
    }
    let store = RocksStore::open(&unfinished)?;
    store::fill(&store, source, &Table::copied())?;
    let (_, rows) = verified(Box::new(store), source)?;
    durable::rename("migrate.name", &unfinished, &data.join(CATALOG))?;
    durable::sync_directory(durable::parent(data))?;
    if data.join(SHARED).exists() {
        durable::remove("migrate.unshare", &data.join(SHARED))?;
    }
    Ok(rows)
}

/// A catalog that has only been opened has its format, and nothing else.
fn check_vacant(view: &dyn View, location: &Location) -> Result<()> {
    for table in Table::copied() {
        if view.scan(table, &[], &[], 2)?.len() > usize::from(table == Table::Meta) {
            return Err(occupied(location));
        }
    }
    Ok(())
}

fn occupied(location: &Location) -> Failure {
    let advice = match location {
        Location::Directory(data) => {
            format!("move {} away, or give another directory", data.join(CATALOG).display())
        }
        Location::Postgres(_) => "give a new database".into(),
    };
    Kind::Conflict.because(format!("{location} holds a catalog already; {advice}"))
}

/// Holds a copy against its source, and then against the catalog's invariants. Gives it with its number of rows.
fn verified(copy: Box<dyn Store>, source: &dyn View) -> Result<(Catalog, u64)> {
    if let Some(table) = store::difference(source, &*copy.view()?, &Table::copied())? {
        return Err(Kind::Verification.because(format!(
            "the copy's table {} differs from the source's; see that no tracker uses the copy, and migrate to a new place",
            table.name()
        )));
    }
    let copy = open::in_store(copy)?;
    let findings = check::run(&copy)?;
    if let Some(problem) = findings.problems.first() {
        return Err(Kind::Verification.because(format!(
            "the source is damaged, and so is its copy: {problem}; run `tracker check` on the source"
        )));
    }
    Ok((copy, findings.rows.values().sum()))
}
