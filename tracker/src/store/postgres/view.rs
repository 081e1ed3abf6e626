//! Reads from one snapshot of the database.

use std::cell::{OnceCell, RefCell};

use blockferry_model::failure::Result;
use rustc_hash::FxHashMap;
use tokio_postgres::Row;

use super::{
    connection::{Request, argument},
    pool::Session,
};
use crate::store::{FORMAT_KEY, Key, Table, Value, View};

pub(super) struct Snapshot<'a> {
    session: RefCell<Session<'a>>,
    /// Set once the transaction has begun.
    format: OnceCell<Option<Value>>,
}

impl<'a> Snapshot<'a> {
    pub(super) fn new(session: Session<'a>) -> Self {
        Self { session: session.into(), format: OnceCell::new() }
    }

    /// The transaction begins, and reads the format, in the same round trip as its first query.
    fn read<'q>(&self, query: impl Into<Option<Request<'q>>>) -> Result<Vec<Row>> {
        let (mut session, mut requests) = (self.session.borrow_mut(), Vec::new());
        if self.format.get().is_none() {
            session.in_transaction = true;
            requests.push(Request::Script("BEGIN ISOLATION LEVEL REPEATABLE READ READ ONLY".into()));
            requests.push(select(Table::Meta, vec![FORMAT_KEY.as_bytes()]));
        }
        requests.extend(query.into());
        let mut replies = session.exchange(&requests)?;
        self.format.get_or_init(|| replies[1].first().map(|row| row.get(1)));
        Ok(replies.pop().unwrap_or_default())
    }
}

impl View for Snapshot<'_> {
    fn format(&self) -> Result<Option<Value>> {
        if self.format.get().is_none() {
            self.read(None)?;
        }
        Ok(self.format.get().cloned().flatten())
    }

    fn get(&self, table: Table, keys: &[Key]) -> Result<Vec<Option<Value>>> {
        if keys.is_empty() {
            return Ok(Vec::new());
        }
        let keys: Vec<_> = keys.iter().map(Vec::as_slice).collect();
        let found = self.read(select(table, keys.clone()))?;
        Ok(values(&keys, &found).map(|value| value.map(Into::into)).collect())
    }

    fn scan(&self, table: Table, prefix: &[u8], from: &[u8], limit: usize) -> Result<Vec<(Key, Value)>> {
        let mut arguments =
            vec![argument(i64::try_from(limit).unwrap_or(i64::MAX)), argument(from.max(prefix))];
        let end = after_all_with(prefix);
        let bound = if end.is_some() { "AND key < $3" } else { "" };
        arguments.extend(end.map(argument));
        let query = format!(
            "SELECT key, value FROM blockferry.{} WHERE key >= $2 {bound} ORDER BY key LIMIT $1",
            table.name()
        );
        Ok(self.read(Request::Query(query, arguments))?.iter().map(|row| (row.get(0), row.get(1))).collect())
    }

    fn size(&self) -> Result<u64> {
        const SIZE: &str = "SELECT sum(pg_total_relation_size(oid))::bigint FROM pg_class
            WHERE relnamespace = 'blockferry'::regnamespace AND relkind = 'r'";
        let sum = self.read(Request::Query(SIZE.into(), Vec::new()))?;
        Ok(sum.first().and_then(|row| row.get(0)).map_or(0, i64::unsigned_abs))
    }
}

pub(super) fn select<'a>(table: Table, keys: Vec<&'a [u8]>) -> Request<'a> {
    let query = format!("SELECT key, value FROM blockferry.{} WHERE key = ANY($1)", table.name());
    Request::Query(query, vec![argument(keys)])
}

/// Each key's value among the rows that [`select`] found.
pub(super) fn values<'a>(keys: &'a [&[u8]], found: &'a [Row]) -> impl Iterator<Item = Option<&'a [u8]>> {
    let found: FxHashMap<&[u8], &[u8]> = found.iter().map(|row| (row.get(0), row.get(1))).collect();
    keys.iter().map(move |key| found.get(key).copied())
}

/// The first key after all that begin with `prefix`, unless they are the last that can be.
fn after_all_with(prefix: &[u8]) -> Option<Key> {
    let last = prefix.iter().rposition(|&byte| byte < u8::MAX)?;
    Some([&prefix[..last], &[prefix[last] + 1]].concat())
}
