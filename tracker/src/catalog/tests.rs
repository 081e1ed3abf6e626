//! Formats that change, on both stores.

use std::thread;

use blockferry_integration::Postgres;
use blockferry_model::{
    failure::{Kind, Result},
    hello::Hello,
    holding::LibraryName,
    ids::LibraryId,
    time::Timestamp,
};
use parking_lot::Mutex;
use uuid::Uuid;

use super::{
    open, revocations,
    rows::{self, Format, LibraryRow, Revocation},
    transaction::cell,
    upgrade,
};
use crate::store::{Cells, Change, Location, News, PostgresStore, RocksStore, Store, Table, Turn, View};

/// Enough for three pages of a migration.
const LIBRARIES: u128 = 1100;

pub(super) fn on_both_stores(test: impl Fn(&dyn Fn() -> Box<dyn Store>)) {
    let (directory, database) = (tempfile::tempdir().unwrap(), Postgres::start());
    test(&|| Box::new(RocksStore::open(directory.path()).unwrap()));
    let Location::Postgres(settings) = Location::parse(&database.url()).unwrap() else { unreachable!() };
    test(&|| Box::new(PostgresStore::open(&settings, true).unwrap()));
}

fn set(store: &dyn Store, writes: Cells) {
    assert!(store.commit(&Change { writes, ..Change::default() }).unwrap());
}

fn set_format(store: &dyn Store, format: u8) {
    set(store, [(cell::<Format>(&()), Some(vec![format]))].into());
}

fn library(number: u128) -> LibraryRow {
    let name = LibraryName { id: LibraryId(Uuid::from_u128(number)), site: "ci".parse().unwrap() };
    LibraryRow {
        name,
        owner: None,
        last_seen: Timestamp(7),
        daemon: None,
        hello: Hello::first_release(),
        refusals: Default::default(),
    }
}

fn fill_in_format_1(store: &dyn Store) {
    let row = |number: u128| {
        let id = number.to_be_bytes();
        ((Table::Libraries, id.into()), Some([&[16][..], &id, b"\x02ci\0\x07\0"].concat()))
    };
    set(store, (0..LIBRARIES).map(row).collect());
    set_format(store, 1);
}

#[track_caller]
fn assert_each_row_was_rewritten_once(store: &dyn Store) {
    let view = store.view().unwrap();
    let rows = view.scan(Table::Libraries, &[], &[], 2000).unwrap().into_iter().map(|(_, row)| row);
    assert!(rows.eq((0..LIBRARIES).map(|number| rows::encode(&library(number)))));
    assert_eq!(view.scan(Table::Meta, &[], &[], 9).unwrap(), [(b"format".into(), vec![2])]);
}

/// A store whose process dies after some commits.
struct Mortal<'a> {
    store: &'a dyn Store,
    commits: Mutex<usize>,
}

impl Store for Mortal<'_> {
    fn commit(&self, change: &Change) -> Result<bool> {
        let mut left = self.commits.lock();
        *left = left.checked_sub(1).ok_or_else(|| Kind::Interrupted.because("it has died"))?;
        self.store.commit(change)
    }

    fn view(&self) -> Result<Box<dyn View + '_>> {
        self.store.view()
    }

    fn turn(&self) -> Result<Turn<'_>> {
        self.store.turn()
    }

    fn news(&self) -> &News {
        self.store.news()
    }

    fn is_shared(&self) -> bool {
        self.store.is_shared()
    }
}

#[test]
fn a_migration_that_dies_after_any_commit_is_finished_by_whoever_opens_the_catalog_next() {
    on_both_stores(|store| {
        let store = store();
        let deaths = (1..).take_while(|&commits| {
            fill_in_format_1(&*store);
            let died = upgrade::run(&Mortal { store: &*store, commits: commits.into() }).is_err();
            assert_eq!(upgrade::settle(&*store), Ok(Format(2)));
            assert_each_row_was_rewritten_once(&*store);
            died
        });
        assert!(deaths.count() >= 4);
    });
}

#[test]
fn trackers_that_start_together_migrate_each_row_once() {
    on_both_stores(|store| {
        let store = store();
        fill_in_format_1(&*store);
        thread::scope(|threads| (0..4).for_each(|_| drop(threads.spawn(|| upgrade::run(&*store).unwrap()))));
        assert_each_row_was_rewritten_once(&*store);
    });
}

#[test]
fn an_earlier_format_is_read_as_the_latest_and_stays_what_it_is() {
    on_both_stores(|store| {
        fill_in_format_1(&*store());
        let catalog = open::in_store(store()).unwrap();
        let read = catalog.read(|txn| txn.all::<LibraryRow>()).unwrap();
        assert!(read.into_iter().map(|(_, row)| row).eq((0..LIBRARIES).map(library)));
        revocations::revoke(&catalog, &"ci".parse().unwrap(), Timestamp(1)).unwrap();
        let changed = catalog.write(|txn| {
            txn.put(&library(0).name.id, &library(0));
            Ok(())
        });
        assert!(changed.unwrap_err().message.contains("earlier format"));
        assert_eq!(catalog.snapshot().unwrap().format(), Ok(Some(vec![1])));
    });
}

#[test]
fn a_step_that_the_format_is_raised_under_writes_nothing_and_nor_does_any_later_one() {
    on_both_stores(|store| {
        let catalog = open::in_store(store()).unwrap();
        let (name, mut raised) = ("ci".parse().unwrap(), false);
        let overtaken = catalog.write(|txn| {
            txn.get::<Revocation>(&name)?;
            if !std::mem::replace(&mut raised, true) {
                set_format(catalog.store(), 3);
            }
            txn.put(&name, &Revocation(Timestamp(1)));
            Ok(())
        });
        let failure = overtaken.unwrap_err();
        assert!(failure.kind == Kind::Interrupted && failure.message.contains("has format 3"), "{failure}");
        assert_eq!(catalog.outdated().borrow().as_ref(), Some(&failure));
        assert_eq!(revocations::revoke(&catalog, &name, Timestamp(2)).as_ref(), Err(&failure));
        assert_eq!(revocations::all(&catalog), Err(failure));
        assert_eq!(catalog.store().view().unwrap().scan(Table::Revocations, &[], &[], 1), Ok(Vec::new()));
    });
}
