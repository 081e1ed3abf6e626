//! The one interface behind which all of the tracker's state lies: tables of bytes, consistent views of them,
//! and changes that commit only if what they read is unchanged.

#[cfg(test)]
mod contract;
mod copy;
mod diagnosis;
mod location;
mod news;
mod postgres;
mod rocks;

use std::collections::BTreeMap;

use blockferry_model::failure::Result;
pub(crate) use copy::{difference, fill};
pub(crate) use location::{CATALOG, Location};
pub(crate) use news::{Contact, News};
pub(crate) use postgres::PostgresStore;
pub(crate) use rocks::RocksStore;

macro_rules! tables {
    ($($table:ident = $number:literal $name:literal,)*) => {
        /// The numbers and names are part of the stored format. In PostgreSQL, a migration makes each.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub(crate) enum Table { $($table = $number,)* }

        impl Table {
            pub(crate) const ALL: &[Self] = &[$(Self::$table,)*];

            pub(crate) fn name(self) -> &'static str {
                match self { $(Self::$table => $name,)* }
            }
        }
    };
}

tables! {
    Meta = 0 "meta",
    FingerprintIndex = 1 "fingerprint_index",
    Fingerprints = 2 "fingerprints",
    Nodes = 3 "nodes",
    UnusedNodes = 4 "unused_nodes",
    UnusedBlocks = 5 "unused_blocks",
    Clusters = 6 "clusters",
    ClusterSets = 7 "cluster_sets",
    ClusterIndex = 8 "cluster_index",
    Layouts = 9 "layouts",
    ImageNumbers = 10 "image_numbers",
    Images = 11 "images",
    Libraries = 12 "libraries",
    Holdings = 13 "holdings",
    Shelves = 14 "shelves",
    Sites = 15 "sites",
    Transfers = 16 "transfers",
    Announcements = 17 "announcements",
    Tags = 18 "tags",
    TagMoves = 19 "tag_moves",
    Revocations = 20 "revocations",
    Authority = 21 "authority",
    Enrollments = 22 "enrollments",
}

impl Table {
    /// Those that a copy has. A tracker that starts from it must not take up work that has long been over,
    /// and the authority's key goes only to those who can read it where it lies.
    pub(crate) fn copied() -> Vec<Self> {
        let left_out = [Self::Transfers, Self::Announcements, Self::Authority];
        Self::ALL.iter().copied().filter(|table| !left_out.contains(table)).collect()
    }
}

/// The key, in the table `Meta`, of the row that says which format all the others have.
pub(crate) const FORMAT_KEY: &str = "format";

pub(crate) type Key = Vec<u8>;
pub(crate) type Value = Vec<u8>;
/// `None` is a row that does not exist.
pub(crate) type Cells = BTreeMap<(Table, Key), Option<Value>>;

#[derive(Default)]
pub(crate) struct Change {
    /// The change is made only if all of these are still so.
    pub(crate) expected: Cells,
    pub(crate) writes: Cells,
    /// A power cut may undo it, unless a later change that is not volatile has committed.
    pub(crate) volatile: bool,
    /// Short words that every tracker's [`News`] brings once it has committed.
    pub(crate) notices: Vec<String>,
}

/// Others wait for their turn until this is dropped.
pub(crate) struct Turn<'a> {
    _held: Box<dyn Held + 'a>,
}

trait Held {}
impl<T> Held for T {}

impl<'a> Turn<'a> {
    fn lasting_as(held: impl Sized + 'a) -> Self {
        Self { _held: Box::new(held) }
    }
}

pub(crate) trait Store: Send + Sync {
    /// The store as of one moment between now and the first read, whatever commits later.
    fn view(&self) -> Result<Box<dyn View + '_>>;

    /// Makes the whole change and returns true, or none of it because an expectation failed.
    fn commit(&self, change: &Change) -> Result<bool>;

    /// Lets long changes go one at a time, so that they do not keep conflicting. It only saves work: a turn can be
    /// lost unnoticed, so a change must be right without it.
    fn turn(&self) -> Result<Turn<'_>>;

    fn news(&self) -> &News;

    /// Whether other trackers may be using it too.
    fn is_shared(&self) -> bool;

    /// Brings up to date whatever it has besides rows. No earlier release starts on it afterwards.
    fn update_schema(&self) -> Result<()> {
        Ok(())
    }
}

pub(crate) trait View {
    fn get(&self, table: Table, keys: &[Key]) -> Result<Vec<Option<Value>>>;

    /// The row at [`FORMAT_KEY`]. Every step asks for it, so a store may fetch it along with the first read.
    fn format(&self) -> Result<Option<Value>> {
        Ok(self.get(Table::Meta, &[FORMAT_KEY.into()])?.pop().flatten())
    }

    /// In order, at most `limit` of the rows whose keys begin with `prefix` and are not before `from`.
    fn scan(&self, table: Table, prefix: &[u8], from: &[u8], limit: usize) -> Result<Vec<(Key, Value)>>;

    /// The bytes that the whole store takes on disk.
    fn size(&self) -> Result<u64>;
}

/// Gives `take` all rows whose keys begin with `prefix`, a bounded page at a time.
pub(crate) fn pages(
    view: &dyn View,
    table: Table,
    prefix: &[u8],
    mut take: impl FnMut(Vec<(Key, Value)>) -> Result<()>,
) -> Result<()> {
    const PAGE: usize = 1024;
    let mut from = prefix.to_vec();
    loop {
        let page = view.scan(table, prefix, &from, PAGE)?;
        let next = page.get(PAGE - 1).map(|(key, _)| [key, &[0][..]].concat());
        take(page)?;
        let Some(next) = next else { return Ok(()) };
        from = next;
    }
}
