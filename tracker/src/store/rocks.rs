//! The store in RocksDB, for one tracker.

use std::path::{Path, PathBuf};

use blockferry_host::fault;
use blockferry_model::failure::{OnFile, Result};
use parking_lot::Mutex;
use rayon::prelude::*;
use rocksdb::{
    BlockBasedOptions, Cache, ColumnFamily, ColumnFamilyDescriptor, DB, DBCompressionType, LogLevel, Options,
    ReadOptions, Snapshot, WriteBatch, WriteOptions,
};

use super::{Change, Key, News, Store, Table, Turn, Value, View, diagnosis::Diagnosis};

/// The large tables have a column family each, so that compacting one does not rewrite the others.
const FAMILIES: [&str; 4] = ["default", "fingerprint_index", "fingerprints", "nodes"];
/// Pinned, so that the system's RocksDB and the bundled one open each other's files.
const TABLE_FORMAT: i32 = 5;
/// A longer lookup is shared among the cores.
const KEYS_PER_CORE: usize = 1024;
const CACHE_BYTES: usize = 32 << 20;
const WRITE_BUFFER_BYTES: usize = 24 << 20;

pub(crate) struct RocksStore {
    db: DB,
    path: PathBuf,
    diagnosis: Diagnosis,
    /// Makes checking and writing one step.
    committing: Mutex<()>,
    turn: Mutex<()>,
    news: News,
}

impl RocksStore {
    /// Opens or creates the store. It is a conflict if another process has it open.
    pub(crate) fn open(path: &Path) -> Result<Self> {
        std::fs::create_dir_all(path).on("create", path)?;
        let mut tables = BlockBasedOptions::default();
        tables.set_format_version(TABLE_FORMAT);
        tables.set_block_cache(&Cache::new_lru_cache(CACHE_BYTES));
        tables.set_bloom_filter(10.0, false);
        let mut options = Options::default();
        options.create_if_missing(true);
        options.create_missing_column_families(true);
        options.set_block_based_table_factory(&tables);
        options.set_compression_type(DBCompressionType::Lz4);
        options.set_level_compaction_dynamic_level_bytes(true);
        options.set_write_buffer_size(WRITE_BUFFER_BYTES);
        // Most lookups of a new image's fingerprints find nothing, and this spares them the search.
        options.set_memtable_prefix_bloom_ratio(0.05);
        options.set_memtable_whole_key_filtering(true);
        options.set_max_total_wal_size(4 * WRITE_BUFFER_BYTES as u64);
        options.set_keep_log_file_num(3);
        // Debian 12's RocksDB aborts if it has a line to log on a full disk. Its errors reach us anyway.
        options.set_log_level(LogLevel::Header);
        let families = FAMILIES.map(|name| ColumnFamilyDescriptor::new(name, options.clone()));
        let diagnosis = Diagnosis::new(path);
        let db = DB::open_cf_descriptors(&options, path, families)
            .map_err(|error| diagnosis.of_opening(&error))?;
        Ok(Self::new(db, path))
    }

    /// Opens a store without changing any of its files, if there is one.
    pub(crate) fn read_only(path: &Path) -> Result<Option<Self>> {
        if !path.join("CURRENT").exists() {
            return Ok(None);
        }
        let db = DB::open_cf_for_read_only(&Options::default(), path, [FAMILIES[0]], false)
            .map_err(|error| Diagnosis::new(path).of(&error))?;
        Ok(Some(Self::new(db, path)))
    }

    fn new(db: DB, path: &Path) -> Self {
        let (committing, turn, news) = Default::default();
        Self { db, path: path.into(), diagnosis: Diagnosis::new(path), committing, turn, news }
    }

    fn family(&self, table: Table) -> &ColumnFamily {
        let name = FAMILIES.into_iter().find(|&name| name == table.name()).unwrap_or(FAMILIES[0]);
        self.db.cf_handle(name).expect("every column family was opened")
    }
}

fn stored(table: Table, key: &[u8]) -> Key {
    [&[table as u8], key].concat()
}

impl Store for RocksStore {
    fn view(&self) -> Result<Box<dyn View + '_>> {
        Ok(Box::new(RocksView { store: self, snapshot: self.db.snapshot() }))
    }

    fn turn(&self) -> Result<Turn<'_>> {
        Ok(Turn::lasting_as(self.turn.lock()))
    }

    fn news(&self) -> &News {
        &self.news
    }

    fn is_shared(&self) -> bool {
        false
    }

    fn commit(&self, change: &Change) -> Result<bool> {
        let mut batch = WriteBatch::default();
        for ((table, key), value) in &change.writes {
            match value {
                Some(value) => batch.put_cf(self.family(*table), stored(*table, key), value),
                None => batch.delete_cf(self.family(*table), stored(*table, key)),
            }
        }
        let mut options = WriteOptions::default();
        options.set_sync(!change.volatile);

        let _committing = self.committing.lock();
        for ((table, key), expected) in &change.expected {
            let found = self.db.get_cf(self.family(*table), stored(*table, key));
            if found.map_err(|error| self.diagnosis.of(&error))? != *expected {
                return Ok(false);
            }
        }
        let step = |name| if change.volatile { Ok(()) } else { fault::point(name).on("write", &self.path) };
        step("catalog.commit")?;
        self.db.write_opt(batch, &options).map_err(|error| self.diagnosis.of(&error))?;
        step("catalog.commit.done")?;
        change.notices.iter().for_each(|notice| self.news.post(notice));
        Ok(true)
    }
}

struct RocksView<'a> {
    store: &'a RocksStore,
    snapshot: Snapshot<'a>,
}

impl RocksView<'_> {
    fn options(&self) -> ReadOptions {
        let mut options = ReadOptions::default();
        options.set_snapshot(&self.snapshot);
        options
    }
}

impl View for RocksView<'_> {
    fn get(&self, table: Table, keys: &[Key]) -> Result<Vec<Option<Value>>> {
        if keys.len() > KEYS_PER_CORE {
            let parts = keys.par_chunks(KEYS_PER_CORE).map(|keys| self.get(table, keys));
            return Ok(parts.collect::<Result<Vec<_>>>()?.into_iter().flatten().collect());
        }
        let (store, keys): (_, Vec<_>) = (self.store, keys.iter().map(|key| stored(table, key)).collect());
        let found = store.db.batched_multi_get_cf_opt(store.family(table), &keys, false, &self.options());
        found
            .into_iter()
            .map(|value| Ok(value.map_err(|error| store.diagnosis.of(&error))?.map(|value| value.to_vec())))
            .collect()
    }

    fn scan(&self, table: Table, prefix: &[u8], from: &[u8], limit: usize) -> Result<Vec<(Key, Value)>> {
        let mut options = self.options();
        options.set_iterate_range(rocksdb::PrefixRange(stored(table, prefix)));
        let mut rows = self.store.db.raw_iterator_cf_opt(self.store.family(table), options);
        rows.seek(stored(table, from.max(prefix)));
        let mut page = Vec::new();
        while let Some((key, value)) = rows.item().filter(|_| page.len() < limit) {
            page.push((key[1..].to_vec(), value.to_vec()));
            rows.next();
        }
        rows.status().map_err(|error| self.store.diagnosis.of(&error))?;
        Ok(page)
    }

    fn size(&self) -> Result<u64> {
        // A compaction may delete a file between the listing and the look at it.
        let files = std::fs::read_dir(&self.store.path).on("read", &self.store.path)?;
        Ok(files.filter_map(|file| file.and_then(|file| file.metadata()).ok()).map(|file| file.len()).sum())
    }
}
