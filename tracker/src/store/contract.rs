//! What every store must do.

use std::{
    sync::atomic::{AtomicUsize, Ordering::SeqCst},
    time::Duration,
};

use blockferry_integration::{PATIENCE, Postgres};

use super::*;

fn cells(table: Table, rows: &[(&str, Option<&str>)]) -> Cells {
    rows.iter().map(|(key, value)| ((table, key.as_bytes().into()), value.map(Into::into))).collect()
}

fn write(store: &dyn Store, writes: Cells) {
    assert!(store.commit(&Change { writes, ..Change::default() }).unwrap());
}

fn read(view: &dyn View, table: Table, key: &str) -> Option<String> {
    view.get(table, &[key.into()]).unwrap().remove(0).map(|value| String::from_utf8(value).unwrap())
}

fn a_view_does_not_see_later_commits(store: &dyn Store) {
    write(store, cells(Table::Tags, &[("a", Some("1")), ("b", Some(""))]));
    let view = store.view().unwrap();
    assert_eq!(read(&*view, Table::Meta, "first read"), None);
    write(store, cells(Table::Tags, &[("a", Some("2")), ("b", None), ("c", Some("3"))]));
    assert_eq!(
        view.get(Table::Tags, &["c".into(), "a".into(), "b".into()]).unwrap(),
        [None, Some("1".into()), Some("".into())]
    );
    assert_eq!(view.scan(Table::Tags, b"", b"", 9).unwrap().len(), 2);
    assert_eq!(read(&*store.view().unwrap(), Table::Tags, "b"), None);
}

fn a_failed_expectation_changes_nothing(store: &dyn Store) {
    write(store, cells(Table::Sites, &[("there", Some("1"))]));
    for expected in [("there", None), ("there", Some("2")), ("absent", Some("1"))] {
        let (expected, writes) = (cells(Table::Sites, &[expected]), cells(Table::Nodes, &[("n", Some("1"))]));
        assert!(!store.commit(&Change { expected, writes, ..Change::default() }).unwrap());
    }
    assert_eq!(read(&*store.view().unwrap(), Table::Nodes, "n"), None);
}

fn racing_changes_lose_no_update(stores: [&dyn Store; 2]) {
    let increment = |store: &dyn Store| loop {
        let before = read(&*store.view().unwrap(), Table::Shelves, "n");
        let after = (before.as_ref().map_or(0, |count| count.parse().unwrap()) + 1).to_string();
        let [expected, writes] =
            [before.as_deref(), Some(&after)].map(|value| cells(Table::Shelves, &[("n", value)]));
        if store.commit(&Change { expected, writes, volatile: true, ..Change::default() }).unwrap() {
            return;
        }
    };
    std::thread::scope(|threads| {
        for store in stores.repeat(2) {
            threads.spawn(move || (0..25).for_each(|_| increment(store)));
        }
    });
    assert_eq!(read(&*stores[0].view().unwrap(), Table::Shelves, "n").unwrap(), "100");
}

fn scans_are_ordered_and_keep_to_their_table_and_prefix(store: &dyn Store) {
    let keys: Vec<Key> = (0..2500_u16).map(|number| [&[0xff][..], &number.to_be_bytes()].concat()).collect();
    write(store, keys.iter().map(|key| ((Table::Layouts, key.clone()), Some(vec![1]))).collect());
    write(store, cells(Table::Layouts, &[("before", Some("1"))]));
    write(store, cells(Table::ImageNumbers, &[("next table", Some("1"))]));
    let mut found = Vec::new();
    let take = |page: Vec<(Key, Value)>| {
        found.extend(page.into_iter().map(|row| row.0));
        Ok(())
    };
    pages(&*store.view().unwrap(), Table::Layouts, &[0xff], take).unwrap();
    assert_eq!(found, keys);
}

/// Each expects the row that the other writes to be absent, which no row lock could guard.
fn of_two_changes_that_exclude_each_other_one_commits(stores: [&dyn Store; 2]) {
    for round in 0..50 {
        let (keys, start) = ([format!("{round} a"), format!("{round} b")], std::sync::Barrier::new(2));
        let commit = |side: usize| {
            let expected = cells(Table::Holdings, &[(&keys[1 - side], None)]);
            let writes = cells(Table::Holdings, &[(&keys[side], Some("1"))]);
            start.wait();
            stores[side].commit(&Change { expected, writes, volatile: true, ..Change::default() }).unwrap()
        };
        let committed = std::thread::scope(|threads| {
            [0, 1].map(|side| threads.spawn(move || commit(side))).map(|thread| thread.join().unwrap())
        });
        assert_ne!(committed[0], committed[1]);
    }
}

fn one_change_writes_and_deletes_in_every_table(store: &dyn Store) {
    let large: Value = (0..3 << 20).map(|index: u32| (index % 251) as u8).collect();
    let everywhere = |rows: &[(&[u8], Option<&[u8]>)]| -> Cells {
        let cell = |table, (key, value): (&[u8], Option<&[u8]>)| ((table, key.into()), value.map(Into::into));
        Table::ALL.iter().flat_map(|&table| rows.iter().map(move |&row| cell(table, row))).collect()
    };
    write(store, everywhere(&[(b"\0'old", Some(b"1"))]));
    let mut change = everywhere(&[(b"\0'old", None), (b"", Some(b"\0\\"))]);
    change.insert((Table::Nodes, "large".into()), Some(large.clone()));
    write(store, change);
    let view = store.view().unwrap();
    for &table in Table::ALL {
        let found = view.get(table, &["".into(), "\0'old".into(), "".into()]).unwrap();
        assert_eq!(found, [Some("\0\\".into()), None, Some("\0\\".into())], "{}", table.name());
    }
    assert!(view.get(Table::Nodes, &["large".into()]).unwrap() == [Some(large)]);
    assert!(view.size().unwrap() > 0);
}

fn one_has_the_turn_at_a_time(stores: [&dyn Store; 2]) {
    let inside = &AtomicUsize::new(0);
    let take = move |store: &dyn Store| {
        let _turn = store.turn().unwrap();
        assert_eq!(inside.fetch_add(1, SeqCst), 0);
        std::thread::sleep(Duration::from_millis(2));
        inside.fetch_sub(1, SeqCst);
    };
    std::thread::scope(|threads| {
        for store in stores.repeat(2) {
            threads.spawn(move || (0..10).for_each(|_| take(store)));
        }
    });
}

fn a_notice_reaches_every_tracker(stores: [&dyn Store; 2]) {
    let listeners = stores.map(|store| store.news().notices());
    let (writes, notices) = (cells(Table::Transfers, &[("t", Some("1"))]), vec!["hear this".into()]);
    assert!(stores[0].commit(&Change { writes, notices, ..Change::default() }).unwrap());
    let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
    for mut notices in listeners {
        runtime
            .block_on(async { tokio::time::timeout(PATIENCE, notices.wait_for("hear this")).await })
            .unwrap();
    }
}

/// Takes the store as two trackers have it, if it can be shared.
fn holds_for(stores: [&dyn Store; 2]) {
    a_view_does_not_see_later_commits(stores[0]);
    a_failed_expectation_changes_nothing(stores[0]);
    scans_are_ordered_and_keep_to_their_table_and_prefix(stores[0]);
    one_change_writes_and_deletes_in_every_table(stores[0]);
    racing_changes_lose_no_update(stores);
    of_two_changes_that_exclude_each_other_one_commits(stores);
    one_has_the_turn_at_a_time(stores);
    a_notice_reaches_every_tracker(stores);
}

#[test]
fn rocksdb_keeps_the_contract() {
    let directory = tempfile::tempdir().unwrap();
    let store = RocksStore::open(directory.path()).unwrap();
    holds_for([&store, &store]);
}

#[test]
fn postgresql_keeps_the_contract_for_trackers_that_start_at_once() {
    let server = Postgres::start();
    let settings = postgres::Settings::read(&server.url(), &|_| None).unwrap();
    let stores = std::thread::scope(|threads| {
        let open = || PostgresStore::open(&settings, true).unwrap();
        [(); 4].map(|()| threads.spawn(open)).map(|thread| thread.join().unwrap())
    });
    holds_for([&stores[0], &stores[1]]);
}
