//! The catalog's formats, and what each changed of the one before.
//!
//! To change a row, add a migration to the end of the chain. In PostgreSQL, a tracker of the first release may still
//! be running, and must be kept from writing the changed table: see `store/postgres/migrations/2-fence.sql`.

use std::borrow::Cow;

use blockferry_model::failure::{Failure, Kind};

use super::rows::Format;
use crate::store::{Table, Value};

/// Makes a row of one format from that of the format before. It works on bytes, since the types have moved on.
pub(super) type Rewrite = fn(Value) -> Value;

/// The tables that a format changed.
pub(super) type Migration = &'static [(Table, Rewrite)];

/// The first leads from format 1 to format 2. One that has been released never changes.
const MIGRATIONS: &[Migration] = &[&[
    // Its hello and its refusals.
    (Table::Libraries, with_empty_fields::<2>),
    // The features that it requires, its effort, what has been patched, and its relays.
    (Table::Transfers, with_empty_fields::<4>),
    // Its reaches, and the number of its latest release.
    (Table::Tags, with_empty_fields::<2>),
    // Its release, the sites that it reached, and its origin.
    (Table::TagMoves, with_empty_fields::<3>),
]];

/// An absent option and an empty list are both one zero, as the number is.
fn with_empty_fields<const COUNT: usize>(mut row: Value) -> Value {
    row.extend([0; COUNT]);
    row
}

impl Format {
    pub(super) const LATEST: Self = Self(MIGRATIONS.len() as u32 + 1);

    pub(super) fn is_known(self) -> bool {
        (Self(1)..=Self::LATEST).contains(&self)
    }

    /// The migrations that lead from this format to the latest.
    pub(super) fn migrations(self) -> &'static [Migration] {
        MIGRATIONS.get(self.0.wrapping_sub(1) as usize..).unwrap_or_default()
    }

    fn rewrites(self, table: Table) -> impl Iterator<Item = Rewrite> {
        let all = self.migrations().iter().copied().flatten();
        all.filter(move |(changed, _)| *changed == table).map(|(_, rewrite)| *rewrite)
    }

    /// Whether this format's rows in a table are those of the latest.
    pub(super) fn is_current_in(self, table: Table) -> bool {
        self.rewrites(table).next().is_none()
    }

    /// A row of this format as the latest would have it.
    pub(super) fn updated(self, table: Table, row: &[u8]) -> Cow<'_, [u8]> {
        self.rewrites(table).fold(row.into(), |row, rewrite| rewrite(row.into_owned()).into())
    }

    pub(super) fn unknown(self) -> Failure {
        Kind::Other.because(format!(
            "the catalog has format {}, and this tracker knows {}; upgrade Blockferry",
            self.0,
            Self::LATEST.0
        ))
    }
}
