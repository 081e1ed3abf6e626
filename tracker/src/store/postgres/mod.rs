//! The store in PostgreSQL, for any number of trackers.
//!
//! A view is a read-only transaction. A change takes two round trips, however large it is: one locks and reads
//! what it expects, and one writes and commits.

mod connection;
mod dial;
mod listen;
mod load;
mod locks;
mod parameters;
mod pool;
mod refusal;
mod schema;
mod servers;
mod settings;
mod socket;
mod tls;
mod view;

use std::{path::Path, sync::Arc};

use blockferry_host::fault;
use blockferry_model::failure::{Kind, OnFile, Result};
use connection::{Request, argument};
use futures::executor::block_on;
use listen::Listener;
use parking_lot::Mutex;
use pool::Pool;
use refusal::Refusal;
pub(crate) use settings::Settings;
use tokio::runtime::Runtime;

use super::{Cells, Change, News, Store, Table, Turn, View};

/// For views and changes. A tracker has two more: one for its turn, and one that listens.
const CONNECTIONS: usize = 14;
/// The server ends the session of a tracker that holds locks and has frozen or been cut off.
const HOLD_BRIEFLY: &str = "SET LOCAL idle_in_transaction_session_timeout = '15s'";

pub(crate) struct PostgresStore {
    pool: Arc<Pool>,
    /// Apart from the others, so that whoever has the turn never waits for those who want it.
    turns: Arc<Pool>,
    waiting: Mutex<()>,
    listener: Listener,
    _carrier: Carrier,
}

/// A thread that only carries the connections' traffic, so that any other may block on them.
struct Carrier(Option<Runtime>);

impl Drop for Carrier {
    fn drop(&mut self) {
        // A plain drop waits, which is not allowed within another runtime.
        self.0.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

impl PostgresStore {
    /// Opens the store, and makes or updates its tables. Unless `create`, they must be there already.
    pub(crate) fn open(settings: &Settings, create: bool) -> Result<Self> {
        let mut runtime = tokio::runtime::Builder::new_multi_thread();
        let runtime = runtime.worker_threads(1).thread_name("postgres").enable_all().build();
        let runtime = runtime.map_err(|error| Kind::Other.because(error))?;
        let (handle, _carrier) = (runtime.handle().clone(), Carrier(Some(runtime)));
        let settings = Arc::new(settings.clone());
        let [pool, turns] =
            [CONNECTIONS, 1].map(|size| Arc::new(Pool::new(settings.clone(), handle.clone(), size)));

        let mut session = pool.first_session()?;
        if !create && schema::version(&mut session)? == 0 {
            return Err(Kind::NotFound.because(format!("{settings} holds no catalog")));
        }
        schema::migrate(&mut session)?;
        drop(session);

        let listener = Listener::new();
        let first = (listener.clone(), settings.clone());
        let connection = block_on(handle.spawn(async move { first.0.connect(&first.1).await }));
        let connection =
            connection.unwrap_or(Err(Refusal::Silent)).map_err(|refusal| refusal.explain(&settings))?;
        handle.spawn(listener.clone().run(connection, settings, [pool.clone(), turns.clone()]));
        Ok(Self { pool, turns, waiting: Mutex::default(), listener, _carrier })
    }
}

impl Store for PostgresStore {
    fn update_schema(&self) -> Result<()> {
        schema::update(&mut self.pool.first_session()?)
    }

    fn view(&self) -> Result<Box<dyn View + '_>> {
        Ok(Box::new(view::Snapshot::new(self.pool.session()?)))
    }

    fn commit(&self, change: &Change) -> Result<bool> {
        let (mut session, expected) = (self.pool.session()?, by_table(&change.expected));
        let lazily = if change.volatile { "SET LOCAL synchronous_commit = off" } else { "" };
        let (stripes, alone) = locks::stripes(change);
        // Each read sees all that was committed before the locks were had.
        let mut requests = vec![
            Request::Script(format!("BEGIN ISOLATION LEVEL READ COMMITTED; {HOLD_BRIEFLY}; {lazily}")),
            Request::Query(locks::TAKE.into(), vec![argument(stripes), argument(alone)]),
        ];
        requests.extend(expected.iter().map(|rows| view::select(rows.table, rows.keys.clone())));
        session.in_transaction = true;
        for (rows, found) in expected.iter().zip(&session.exchange(&requests)?[2..]) {
            if !view::values(&rows.keys, found).eq(rows.values.iter().copied()) {
                return Ok(false);
            }
        }

        let step = |name| {
            if change.volatile { Ok(()) } else { fault::point(name).on("write", Path::new("the catalog")) }
        };
        step("catalog.commit")?;
        let mut requests: Vec<_> = by_table(&change.writes).into_iter().flat_map(Rows::write).collect();
        requests.push(Request::Script("COMMIT".into()));
        session.exchange(&requests)?;
        session.in_transaction = false;
        step("catalog.commit.done")?;
        // Not within the change: the server commits transactions that notify one at a time, disk and all.
        if !change.notices.is_empty() {
            let script = self.listener.script(&change.notices);
            session.send_and_forget(&format!("SET LOCAL synchronous_commit = off; {script}"));
        }
        change.notices.iter().for_each(|notice| self.listener.news.post(notice));
        Ok(true)
    }

    fn turn(&self) -> Result<Turn<'_>> {
        let (first_here, mut session) = (self.waiting.lock(), self.turns.session()?);
        session.in_transaction = true;
        let take = format!("BEGIN; {HOLD_BRIEFLY}; SELECT pg_advisory_xact_lock({})", locks::TURN);
        session.exchange(&[Request::Script(take)])?;
        Ok(Turn::lasting_as((session, first_here)))
    }

    fn news(&self) -> &News {
        &self.listener.news
    }

    fn is_shared(&self) -> bool {
        true
    }
}

/// Some cells of one table, as the arrays that a statement takes.
struct Rows<'a> {
    table: Table,
    keys: Vec<&'a [u8]>,
    values: Vec<Option<&'a [u8]>>,
}

fn by_table(cells: &Cells) -> Vec<Rows<'_>> {
    let mut tables = Vec::<Rows>::new();
    for ((table, key), value) in cells {
        match tables.last_mut() {
            Some(rows) if rows.table == *table => {
                rows.keys.push(key);
                rows.values.push(value.as_deref());
            }
            _ => tables.push(Rows { table: *table, keys: vec![key], values: vec![value.as_deref()] }),
        }
    }
    tables
}

impl<'a> Rows<'a> {
    fn write(self) -> impl Iterator<Item = Request<'a>> {
        let (table, mut deleted, mut keys, mut values) =
            (self.table.name(), Vec::new(), Vec::new(), Vec::new());
        for (key, value) in self.keys.into_iter().zip(self.values) {
            if value.is_some() { &mut keys } else { &mut deleted }.push(key);
            values.extend(value);
        }
        let delete = format!("DELETE FROM blockferry.{table} WHERE key = ANY($1)");
        let put = format!(
            "INSERT INTO blockferry.{table} SELECT * FROM unnest($1::bytea[], $2::bytea[])
             ON CONFLICT (key) DO UPDATE SET value = excluded.value"
        );
        let delete = (!deleted.is_empty()).then(|| Request::Query(delete, vec![argument(deleted)]));
        let put = (!keys.is_empty()).then(|| Request::Query(put, vec![argument(keys), argument(values)]));
        delete.into_iter().chain(put)
    }
}
