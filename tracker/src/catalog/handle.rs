//! An open catalog, on which steps are run.

use std::time::Duration;

use blockferry_model::failure::{Failure, Kind, Result};
use tokio::sync::watch;

use super::{
    rows::{self, Counters, Format},
    transaction::{Transaction, cell, damaged},
};
use crate::store::{Change, Store, Table, View};

pub(crate) struct Catalog {
    store: Box<dyn Store>,
    /// As it was when it was opened. No step succeeds once the store has another.
    format: Format,
    /// Says so, from the first time that a step finds another.
    outdated: watch::Sender<Option<Failure>>,
    no_room: watch::Sender<Option<Failure>>,
}

/// None if the store has no catalog yet.
pub(super) fn format_of(view: &dyn View) -> Result<Option<Format>> {
    view.format()?.map(|value| rows::decode(&value).ok_or_else(|| damaged(Table::Meta))).transpose()
}

impl Catalog {
    pub(super) fn new(store: Box<dyn Store>, format: Format) -> Self {
        Self { store, format, outdated: watch::Sender::new(None), no_room: watch::Sender::new(None) }
    }

    pub(crate) fn store(&self) -> &dyn Store {
        &*self.store
    }

    pub(super) fn into_store(self) -> Box<dyn Store> {
        self.store
    }

    /// Why this process can no longer use the catalog, once another has changed its format.
    pub(crate) fn outdated(&self) -> watch::Receiver<Option<Failure>> {
        self.outdated.subscribe()
    }

    /// The latest change that there was no room for. Those who follow a transfer learn of it here, since
    /// the transfer's own row cannot say so.
    pub(crate) fn no_room(&self) -> watch::Receiver<Option<Failure>> {
        self.no_room.subscribe()
    }

    /// The stored bytes as of one moment, to be copied.
    pub(crate) fn snapshot(&self) -> Result<Box<dyn View + '_>> {
        let view = self.store.view()?;
        self.check_format(format_of(&*view)?).map(|()| view)
    }

    /// Reads the catalog as of one moment.
    pub(crate) fn read<T>(&self, read: impl FnOnce(&mut Transaction) -> Result<T>) -> Result<T> {
        Ok(self.attempt(read)?.0)
    }

    /// Runs `step` until what it read is still so when it commits.
    pub(super) fn write<T>(&self, mut step: impl FnMut(&mut Transaction) -> Result<T>) -> Result<T> {
        for conflicts in 0..200 {
            let (result, change) = self.attempt(&mut step)?;
            if change.writes.is_empty() || self.commit(change)? {
                return Ok(result);
            }
            // A random wait, so that rivals do not meet again.
            std::thread::sleep(Duration::from_millis(conflicts).mul_f64(rand::random()));
        }
        Err(Kind::Interrupted.because("the catalog is too busy"))
    }

    /// Like [`Self::write`], for a step that changes manifests or the matrix.
    pub(super) fn write_matrix<T>(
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

    fn attempt<T>(&self, step: impl FnOnce(&mut Transaction) -> Result<T>) -> Result<(T, Change)> {
        let view = self.store.view()?;
        let mut txn = Transaction::new(&*view, self.format);
        let result = step(&mut txn);
        // The format comes with the view's first read, so asking afterwards costs no round trip. If it has changed,
        // neither the step's result nor its complaint about a row is to be believed.
        let found = format_of(&*view);
        if let Ok(found) = found {
            self.check_format(found)?;
        }
        let result = result?;
        found.map(|_| (result, txn.into_change()))
    }

    fn check_format(&self, found: Option<Format>) -> Result<()> {
        if found != Some(self.format) && self.outdated.borrow().is_none() {
            let failure = outdated(found);
            tracing::error!("{failure}");
            self.outdated.send_replace(Some(failure));
        }
        self.outdated.borrow().clone().map_or(Ok(()), Err)
    }

    fn commit(&self, mut change: Change) -> Result<bool> {
        if !change.writes.keys().all(|(table, _)| self.format.is_current_in(*table)) {
            return Err(Kind::Other.because("the catalog has an earlier format; `tracker serve` upgrades it"));
        }
        change.expected.insert(cell::<Format>(&()), Some(rows::encode(&self.format)));
        self.store.commit(&change).inspect_err(|failure| {
            if failure.kind == Kind::NoSpace {
                self.no_room.send_replace(Some(failure.clone()));
            }
        })
    }
}

/// It counts as an interruption, so that callers try again, and find a tracker that can serve them.
fn outdated(found: Option<Format>) -> Failure {
    Kind::Interrupted.because(match found {
        Some(format) if format > Format::LATEST => {
            format
                .unknown()
                .during("another tracker has upgraded the catalog, and this one has stopped using it")
                .message
        }
        _ => "the catalog's format has changed since this tracker started; start it again".into(),
    })
}
