//! What makes a value a row, and the two rows that say how all others are to be read.

use super::{
    form::{Stored, record},
    keys::RowKey,
};
use crate::store::{FORMAT_KEY, Key, Table};

pub(crate) trait Row: Stored {
    type Key: RowKey;
    const TABLE: Table;
    /// Tells apart the kinds of row that share a table.
    const PREFIX: &str = "";
}

macro_rules! row {
    ($row:ty, $table:ident, named $name:expr) => {
        impl $crate::catalog::rows::row::Row for $row {
            type Key = ();
            const TABLE: $crate::store::Table = $crate::store::Table::$table;
            const PREFIX: &str = $name;
        }
    };
    ($row:ty, $table:ident, by $key:ty) => {
        row!($row, $table, under "", by $key);
    };
    ($row:ty, $table:ident, under $prefix:literal, by $key:ty) => {
        impl $crate::catalog::rows::row::Row for $row {
            type Key = $key;
            const TABLE: $crate::store::Table = $crate::store::Table::$table;
            const PREFIX: &str = $prefix;
        }
    };
}
pub(super) use row;

/// This row is the same in every format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Format(pub(crate) u32);
record!(Format(u32));
row!(Format, Meta, named FORMAT_KEY);

/// How far the migration to the catalog's format has come. The row is there only until that ends.
#[derive(Default)]
pub(crate) struct Upgrade {
    /// How many of the migration's tables are done.
    pub(crate) tables: u32,
    /// In the next table, the rows from this key on are still as they were.
    pub(crate) from: Key,
}
record!(Upgrade { tables: u32, from: Vec<u8> });
row!(Upgrade, Meta, named "upgrade");
