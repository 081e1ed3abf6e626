//! Changes a stopped tracker's catalog behind its back.

use std::path::Path;

use rocksdb::{ColumnFamily, DB, IteratorMode, Options};

/// The first byte of a key is its table's number.
pub(super) struct Rows {
    db: DB,
    families: Vec<String>,
}

impl Rows {
    pub(super) fn of(data: &Path) -> Self {
        let (path, options) = (data.join("catalog"), Options::default());
        let families = DB::list_cf(&options, &path).unwrap();
        Self { db: DB::open_cf(&options, path, &families).unwrap(), families }
    }

    /// The first row of a table.
    pub(super) fn first(&self, table: u8) -> (Vec<u8>, Vec<u8>) {
        let (key, value) = self.rows(self.family(table)).find(|(key, _)| key[0] == table).unwrap();
        (key.into(), value.into())
    }

    pub(super) fn get(&self, key: &[u8]) -> Option<Vec<u8>> {
        self.db.get_cf(self.family(key[0]), key).unwrap()
    }

    pub(super) fn put(&self, key: &[u8], value: &[u8]) {
        self.db.put_cf(self.family(key[0]), key, value).unwrap();
    }

    pub(super) fn delete(&self, key: &[u8]) {
        self.db.delete_cf(self.family(key[0]), key).unwrap();
    }

    fn family(&self, table: u8) -> &ColumnFamily {
        let mut families = self.families.iter().map(|name| self.db.cf_handle(name).unwrap());
        let found = families.find(|family| self.rows(family).any(|(key, _)| key[0] == table));
        found.unwrap_or(self.db.cf_handle("default").unwrap())
    }

    fn rows(&self, family: &ColumnFamily) -> impl Iterator<Item = (Box<[u8]>, Box<[u8]>)> {
        self.db.iterator_cf(family, IteratorMode::Start).map(Result::unwrap)
    }
}
