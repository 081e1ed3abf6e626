//! The advisory locks that trackers take. Their numbers are an agreement between all trackers of a database.
//!
//! A row that does not exist cannot be locked, yet a change may expect it not to. So a change locks the stripes
//! that its keys fall in: alone those that it writes, and shared those that it only expects.

use std::collections::BTreeMap;

use xxhash_rust::xxh3::xxh3_64;

use crate::store::{Change, Key, Table};

/// Held while the schema changes. Like the next, it is the ASCII of a word, to keep clear of other programs' locks.
pub(super) const SCHEMA: i64 = i64::from_be_bytes(*b"ferryddl");
/// Held by the tracker whose turn it is.
pub(super) const TURN: i64 = i64::from_be_bytes(*b"ferrytrn");
const FIRST_STRIPE: i64 = i64::from_be_bytes(*b"ferry\0\0\0");
/// For each table. Few enough that the largest change fits in the server's table of locks many times over.
const STRIPES: u64 = 16;

/// Takes `$1` in order, each alone or shared as `$2` says.
pub(super) const TAKE: &str = "
    SELECT CASE WHEN alone THEN pg_advisory_xact_lock(number) ELSE pg_advisory_xact_lock_shared(number) END
    FROM unnest($1::bigint[], $2::boolean[]) AS wanted (number, alone)";

/// The arguments of [`TAKE`]. All changes lock in ascending order, so none can deadlock.
pub(super) fn stripes(change: &Change) -> (Vec<i64>, Vec<bool>) {
    let stripe =
        |(table, key): &(Table, Key)| FIRST_STRIPE + ((*table as i64) << 8) + (xxh3_64(key) % STRIPES) as i64;
    let mut stripes = BTreeMap::new();
    stripes.extend(change.expected.keys().map(|cell| (stripe(cell), false)));
    stripes.extend(change.writes.keys().map(|cell| (stripe(cell), true)));
    stripes.into_iter().unzip()
}
