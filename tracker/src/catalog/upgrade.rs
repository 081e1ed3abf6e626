//! Takes a store through the chain of migrations.
//!
//! A migration's first commit raises the format, which stops every program that knows only the old one. Each later
//! commit rewrites a page of rows, and notes how far that was. So whoever opens the store after a crash goes on from
//! there, and trackers that start together share the work.

use blockferry_host::fault;
use blockferry_model::failure::{OnFile, Result};

use super::{
    rows::{Format, Upgrade},
    transaction::{Transaction, damaged},
};
use crate::store::{Change, Store, Table, View};

const ROWS_PER_STEP: usize = 512;

/// Brings a store to the latest format.
pub(super) fn run(store: &dyn Store) -> Result<()> {
    advance(store, Format::LATEST).map(drop)
}

/// Finishes a migration that has begun, but begins none. A new store gets the latest format.
pub(super) fn settle(store: &dyn Store) -> Result<Format> {
    advance(store, Format(1))
}

enum Step {
    Commit(Change),
    Reached(Format),
}

fn advance(store: &dyn Store, at_least: Format) -> Result<Format> {
    loop {
        let step = next_step(&*store.view()?, at_least)?;
        match step {
            // After a conflict, the next look shows what another tracker has done.
            Step::Commit(change) => store.commit(&change)?,
            Step::Reached(format) => return Ok(format),
        };
    }
}

fn next_step(view: &dyn View, at_least: Format) -> Result<Step> {
    let mut txn = Transaction::new(view, Format::LATEST);
    match txn.get::<Format>(&())? {
        None => txn.put(&(), &Format::LATEST),
        Some(format) if !format.is_known() => return Err(format.unknown()),
        Some(format) => match txn.get::<Upgrade>(&())? {
            Some(upgrade) => return rewrite_page(txn, format, &upgrade).map(Step::Commit),
            None if format >= at_least => return Ok(Step::Reached(format)),
            None => {
                tracing::info!("upgrading the catalog from format {} to {}", format.0, format.0 + 1);
                txn.put(&(), &Format(format.0 + 1));
                txn.put(&(), &Upgrade::default());
            }
        },
    }
    Ok(Step::Commit(txn.into_change()))
}

/// The next part of the migration that leads to `format`.
fn rewrite_page(mut txn: Transaction, format: Format, upgrade: &Upgrade) -> Result<Change> {
    fault::point("catalog.upgrade").on("write", "the catalog".as_ref())?;
    let migration = Format(format.0 - 1).migrations().first().ok_or_else(|| damaged(Table::Meta))?;
    let Some(&(table, rewrite)) = migration.get(upgrade.tables as usize) else {
        txn.delete::<Upgrade>(&());
        return Ok(txn.into_change());
    };
    let page = txn.view().scan(table, &[], &upgrade.from, ROWS_PER_STEP)?;
    let next = match page.get(ROWS_PER_STEP - 1) {
        Some((last, _)) => Upgrade { tables: upgrade.tables, from: [last, &[0][..]].concat() },
        None => Upgrade { tables: upgrade.tables + 1, from: Vec::new() },
    };
    txn.put(&(), &next);
    let mut change = txn.into_change();
    change.writes.extend(page.into_iter().map(|(key, row)| ((table, key), Some(rewrite(row)))));
    Ok(change)
}
