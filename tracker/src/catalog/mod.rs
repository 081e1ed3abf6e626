//! All that the tracker knows, as typed rows in a store, and the steps that change them.
//!
//! No decision rests on this process's memory: every step reads what it needs, and commits only if that is unchanged.

mod authority;
mod census;
mod check;
mod clusters;
mod fingerprints;
mod images;
mod jobs;
mod libraries;
mod nodes;
mod pending;
mod plans;
mod presence;
mod reclaim;
mod revocations;
mod rows;
mod savings;
mod tags;
mod transaction;
mod transfers;

use std::time::Duration;

pub(crate) use authority::SharedAuthority;
use blockferry_model::failure::{Failure, Kind, Result};
use blockferry_planner::matrix::{BlockId, ClusterNumber, ImageNumber};
pub(crate) use census::{Column, stored_size};
pub(crate) use images::{ImageRow, Numbered};
pub(crate) use jobs::{JOBS, Jobs};
pub(crate) use libraries::{Access, Claim, DaemonRow, LibraryRow};
pub(crate) use nodes::Marks;
use rows::row;
pub(crate) use savings::Savings;
use serde::{Deserialize, Serialize};
pub(crate) use tags::TagRequest;
use tokio::sync::watch;
pub(crate) use transaction::Transaction;
pub(crate) use transfers::{LEASE, State, Transfer};

use crate::store::{CATALOG, Change, Location, News, PostgresStore, RocksStore, Store};

const FORMAT: u32 = 1;

#[derive(Serialize, Deserialize)]
struct Format(u32);
row!(Format, Meta, named "format");

/// Every step that changes the manifests or the matrix changes this row, so it guards all of their tables.
#[derive(Default, Serialize, Deserialize)]
struct Counters {
    /// Random, so that a database which has lost its last changes never comes back to a value that was read.
    revision: u64,
    next_block: BlockId,
    next_image: ImageNumber,
    next_cluster: ClusterNumber,
}
row!(Counters, Meta, named "counters");

pub(crate) struct Catalog {
    store: Box<dyn Store>,
    /// The latest change that there was no room for. Those who follow a transfer learn of it here, since
    /// the transfer's own row cannot say so.
    pub(crate) no_room: watch::Sender<Option<Failure>>,
}

impl Catalog {
    /// Opens the catalog, or makes one.
    pub(crate) fn open(location: &Location) -> Result<Self> {
        match location {
            Location::Postgres(settings) => Self::new(Box::new(PostgresStore::open(settings, true)?)),
            Location::Directory(data) => {
                // Opening for writing rewrites files, which must not happen to a format that we do not know.
                // This look can fail beside a running tracker, which the opening then reports.
                if let Ok(Some(store)) = RocksStore::read_only(&data.join(CATALOG)) {
                    known_format(&mut Transaction::new(store.view()?))?;
                }
                Self::new(Box::new(RocksStore::open(&data.join(CATALOG))?))
            }
        }
    }

    /// Opens one that must be there already.
    pub(crate) fn existing(location: &Location) -> Result<Self> {
        match location {
            Location::Postgres(settings) => Self::new(Box::new(PostgresStore::open(settings, false)?)),
            Location::Directory(data) if data.join(CATALOG).exists() => Self::open(location),
            Location::Directory(_) => Err(Kind::NotFound.because(format!("{location} holds no catalog"))),
        }
    }

    pub(crate) fn new(store: Box<dyn Store>) -> Result<Self> {
        let catalog = Self { store, no_room: watch::Sender::new(None) };
        catalog.write(|txn| {
            if !known_format(txn)? {
                txn.put(&(), &Format(FORMAT));
            }
            Ok(())
        })?;
        Ok(catalog)
    }

    pub(crate) fn store(&self) -> &dyn Store {
        &*self.store
    }

    pub(crate) fn news(&self) -> &News {
        self.store.news()
    }

    /// Whether the store has been out of reach so lately that daemons and transfers may not have renewed their leases.
    pub(crate) fn is_recovering(&self) -> bool {
        self.news().was_lost_within(LEASE)
    }

    /// Reads the catalog as of one moment.
    pub(crate) fn read<T>(&self, read: impl FnOnce(&mut Transaction) -> Result<T>) -> Result<T> {
        read(&mut Transaction::new(self.store.view()?))
    }

    /// Runs `step` until what it read is still so when it commits.
    pub(crate) fn write<T>(&self, mut step: impl FnMut(&mut Transaction) -> Result<T>) -> Result<T> {
        for conflicts in 0..200 {
            let mut txn = Transaction::new(self.store.view()?);
            let result = step(&mut txn)?;
            let change = txn.into_change();
            if change.writes.is_empty() || self.commit(&change)? {
                return Ok(result);
            }
            // A random wait, so that rivals do not meet again.
            std::thread::sleep(Duration::from_millis(conflicts).mul_f64(rand::random()));
        }
        Err(Kind::Interrupted.because("the catalog is too busy"))
    }

    fn commit(&self, change: &Change) -> Result<bool> {
        self.store.commit(change).inspect_err(|failure| {
            if failure.kind == Kind::NoSpace {
                self.no_room.send_replace(Some(failure.clone()));
            }
        })
    }

    /// Like [`Self::write`], for a step that changes manifests or the matrix.
    fn write_matrix<T>(
        &self,
        mut step: impl FnMut(&mut Transaction, &mut Counters) -> Result<T>,
    ) -> Result<T> {
        let _turn = self.store.turn()?;
        self.write(|txn| {
            let mut counters: Counters = txn.get(&())?.unwrap_or_default();
            let result = step(txn, &mut counters)?;
            if txn.has_writes() {
                counters.revision = rand::random();
                txn.put(&(), &counters);
            }
            Ok(result)
        })
    }
}

/// Whether the store has a format yet. One that we do not know is an error.
fn known_format(txn: &mut Transaction) -> Result<bool> {
    match txn.get(&())? {
        None => Ok(false),
        Some(Format(FORMAT)) => Ok(true),
        Some(Format(other)) => Err(Kind::Other.because(format!(
            "the catalog has format {other}, and this tracker knows {FORMAT}; upgrade Blockferry"
        ))),
    }
}
