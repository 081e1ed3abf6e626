//! What every store must do.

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
        assert!(!store.commit(&Change { expected, writes, volatile: false }).unwrap());
    }
    assert_eq!(read(&*store.view().unwrap(), Table::Nodes, "n"), None);
}

fn racing_changes_lose_no_update(store: &dyn Store) {
    let increment = || loop {
        let before = read(&*store.view().unwrap(), Table::Shelves, "n");
        let after = (before.as_ref().map_or(0, |count| count.parse().unwrap()) + 1).to_string();
        let [expected, writes] =
            [before.as_deref(), Some(&after)].map(|value| cells(Table::Shelves, &[("n", value)]));
        if store.commit(&Change { expected, writes, volatile: true }).unwrap() {
            return;
        }
    };
    std::thread::scope(|threads| {
        (0..4).for_each(|_| drop(threads.spawn(|| (0..25).for_each(|_| increment()))))
    });
    assert_eq!(read(&*store.view().unwrap(), Table::Shelves, "n").unwrap(), "100");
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

pub(super) fn holds_for(store: &dyn Store) {
    a_view_does_not_see_later_commits(store);
    a_failed_expectation_changes_nothing(store);
    racing_changes_lose_no_update(store);
    scans_are_ordered_and_keep_to_their_table_and_prefix(store);
}

#[test]
fn rocksdb_keeps_the_contract() {
    let directory = tempfile::tempdir().unwrap();
    holds_for(&RocksStore::open(directory.path()).unwrap());
}
