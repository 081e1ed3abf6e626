//! Lends connections to threads that block, and says what their errors mean.

use std::{sync::Arc, time::Duration};

use blockferry_model::failure::{Failure, Kind, Result};
use deadpool::{
    Runtime,
    managed::{self, Manager, Metrics, Object, PoolError, QueueMode, RecycleError, RecycleResult},
};
use futures::executor::block_on;
use tokio::{runtime::Handle, task::coop::unconstrained};
use tokio_postgres::{Client, Error, Row, error::SqlState};

use super::{
    Settings,
    connection::{Connection, Request},
    refusal::{Refusal, cause},
};

const LONGEST_WAIT: Duration = Duration::from_secs(30);

pub(super) struct Pool(managed::Pool<Opener>);

/// Opens connections on the runtime that carries their traffic. `deadpool-postgres` opens its own, and so could not
/// choose among servers, or give the reason for a refusal, as [`Connection::open`] does.
struct Opener {
    settings: Arc<Settings>,
    runtime: Handle,
}

impl Manager for Opener {
    type Type = Connection;
    type Error = Refusal;

    async fn create(&self) -> Result<Connection, Refusal> {
        let settings = self.settings.clone();
        let opened = self.runtime.spawn(async move { Connection::open(&settings, drop).await });
        opened.await.unwrap_or(Err(Refusal::Silent))
    }

    /// It costs no round trip: the listener notices a server that has gone silent.
    async fn recycle(&self, idle: &mut Connection, _: &Metrics) -> RecycleResult<Refusal> {
        if idle.client.is_closed() { Err(RecycleError::message("it was closed")) } else { Ok(()) }
    }
}

impl Pool {
    pub(super) fn new(settings: Arc<Settings>, runtime: Handle, size: usize) -> Self {
        // The last one back goes first, since it has the statements prepared.
        let pool =
            managed::Pool::builder(Opener { settings, runtime }).max_size(size).queue_mode(QueueMode::Lifo);
        let pool = pool.wait_timeout(Some(LONGEST_WAIT)).runtime(Runtime::Tokio1).build();
        Self(pool.expect("a pool that has a runtime can time its waits"))
    }

    /// Whatever keeps a running tracker from its database is nothing that its callers did.
    pub(super) fn session(&self) -> Result<Session<'_>> {
        self.first_session().map_err(|failure| Kind::Interrupted.because(failure))
    }

    /// The same for a tracker that is starting, with the kind of failure that its operator should see.
    pub(super) fn first_session(&self) -> Result<Session<'_>> {
        let Opener { settings, runtime } = self.0.manager();
        // The wait is timed by that runtime. The caller's own, if it is in one, must not make the wait yield to it.
        let _timer = runtime.enter();
        let connection = block_on(unconstrained(self.0.get())).map_err(|error| match error {
            PoolError::Backend(refusal) => refusal.explain(settings),
            _ => Kind::Interrupted.because(format!("all connections to {settings} are busy")),
        })?;
        Ok(Session { settings, connection: Some(connection), in_transaction: false })
    }

    /// Closes the idle connections, which may lead to a server that has gone without a word.
    pub(super) fn close_idle(&self) {
        self.0.retain(|_, _| false);
    }
}

/// A connection on loan. After an error it is closed, which rolls back whatever it had begun.
pub(super) struct Session<'a> {
    settings: &'a Settings,
    connection: Option<Object<Opener>>,
    /// If so, it is rolled back when the loan ends.
    pub(super) in_transaction: bool,
}

impl Session<'_> {
    pub(super) fn database(&self) -> &Settings {
        self.settings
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
        let settings = self.settings;
        let lost = || Kind::Interrupted.because(format!("the connection to {settings} was lost"));
        let mut connection = self.connection.take().ok_or_else(lost)?;
        let result = work(&mut connection);
        if result.is_ok() {
            self.connection = Some(connection);
        } else {
            drop(Object::take(connection));
        }
        result.map_err(|error| failed(settings, &error))
    }
}

impl Drop for Session<'_> {
    fn drop(&mut self) {
        if self.in_transaction {
            self.send_and_forget("ROLLBACK");
        }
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
