//! Lends connections to threads that block, and says what their errors mean.

use std::{sync::Arc, time::Duration};

use blockferry_model::failure::{Failure, Kind, Result};
use futures::executor::block_on;
use parking_lot::{Condvar, Mutex};
use tokio::runtime::Handle;
use tokio_postgres::{Client, Error, Row, error::SqlState};

use super::{
    Settings,
    connection::{Connection, Request},
    refusal::{Refusal, cause},
};

const LONGEST_WAIT: Duration = Duration::from_secs(30);

pub(super) struct Pool {
    settings: Arc<Settings>,
    runtime: Handle,
    /// A place for each connection that may yet be lent: one that is idle, or none so far. The last goes first.
    free: Mutex<Vec<Option<Connection>>>,
    returned: Condvar,
}

impl Pool {
    pub(super) fn new(settings: Arc<Settings>, runtime: Handle, size: usize) -> Self {
        let free = Mutex::new((0..size).map(|_| None).collect());
        Self { settings, runtime, free, returned: Condvar::new() }
    }

    /// Whatever keeps a running tracker from its database is nothing that its callers did.
    pub(super) fn session(&self) -> Result<Session<'_>> {
        self.first_session().map_err(|failure| Kind::Interrupted.because(failure))
    }

    /// The same for a tracker that is starting, with the kind of failure that its operator should see.
    pub(super) fn first_session(&self) -> Result<Session<'_>> {
        let mut free = self.free.lock();
        self.returned.wait_while_for(&mut free, |free| free.is_empty(), LONGEST_WAIT);
        let busy = || Kind::Interrupted.because(format!("all connections to {} are busy", self.settings));
        let connection = free.pop().ok_or_else(busy)?.filter(|idle| !idle.client.is_closed());
        drop(free);
        let mut session = Session { pool: self, connection, in_transaction: false };
        if session.connection.is_none() {
            let settings = self.settings.clone();
            let opened = block_on(self.runtime.spawn(async move { Connection::open(&settings, drop).await }));
            let opened = opened.unwrap_or(Err(Refusal::Silent));
            session.connection = Some(opened.map_err(|refusal| refusal.explain(&self.settings))?);
        }
        Ok(session)
    }

    /// Closes the idle connections, which may lead to a server that has gone without a word.
    pub(super) fn close_idle(&self) {
        self.free.lock().fill_with(|| None);
    }
}

/// A connection on loan. After an error it is closed, which rolls back whatever it had begun.
pub(super) struct Session<'a> {
    pool: &'a Pool,
    connection: Option<Connection>,
    /// If so, it is rolled back when the loan ends.
    pub(super) in_transaction: bool,
}

impl Session<'_> {
    pub(super) fn database(&self) -> &Settings {
        &self.pool.settings
    }

    pub(super) fn exchange(&mut self, requests: &[Request]) -> Result<Vec<Vec<Row>>> {
        self.with(|connection| block_on(connection.exchange(requests)))
    }

    pub(super) fn run<T>(&mut self, work: impl AsyncFnOnce(&Client) -> Result<T, Error>) -> Result<T> {
        self.with(|connection| block_on(work(&connection.client)))
    }

    pub(super) fn send_and_forget(&self, script: &str) {
        self.connection.iter().for_each(|connection| connection.send_and_forget(script));
    }

    fn with<T>(&mut self, work: impl FnOnce(&mut Connection) -> Result<T, Error>) -> Result<T> {
        let settings = &self.pool.settings;
        let lost = || Kind::Interrupted.because(format!("the connection to {settings} was lost"));
        let mut connection = self.connection.take().ok_or_else(lost)?;
        let result = work(&mut connection).map_err(|error| failed(settings, &error))?;
        self.connection = Some(connection);
        Ok(result)
    }
}

impl Drop for Session<'_> {
    fn drop(&mut self) {
        if self.in_transaction {
            self.send_and_forget("ROLLBACK");
        }
        self.pool.free.lock().push(self.connection.take());
        self.pool.returned.notify_one();
    }
}

fn failed(database: &Settings, error: &Error) -> Failure {
    // These classes are a lost connection, a rollback, a lack of resources, and a server that is stopping.
    let passing = |state: &SqlState| {
        ["08", "40", "53", "57"].iter().any(|class| state.code().starts_with(class))
            || [
                SqlState::READ_ONLY_SQL_TRANSACTION,
                SqlState::IDLE_IN_TRANSACTION_SESSION_TIMEOUT,
                SqlState::LOCK_NOT_AVAILABLE,
            ]
            .contains(state)
    };
    let kind = match error.code() {
        Some(&SqlState::DISK_FULL) => Kind::NoSpace,
        Some(state) if !passing(state) => Kind::Other,
        _ => Kind::Interrupted,
    };
    kind.because(format!("the catalog in {database} failed: {}", cause(error)))
}
