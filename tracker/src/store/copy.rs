//! Copies one store's rows into another, and compares two.

use blockferry_model::failure::Result;

use super::{Change, Store, Table, View, pages};

/// Writes the rows of these tables, a page at a time. They are all on disk when it returns.
pub(crate) fn fill(store: &dyn Store, source: &dyn View, tables: &[Table]) -> Result<()> {
    let mut change = Change { volatile: true, ..Change::default() };
    for &table in tables {
        pages(source, table, &[], |page| {
            // Each page waits for the next, so that the last can be the one that is not volatile.
            if !page.is_empty() {
                store.commit(&change)?;
                change.writes = page.into_iter().map(|(key, value)| ((table, key), Some(value))).collect();
            }
            Ok(())
        })?;
    }
    store.commit(&Change { volatile: false, ..change }).map(drop)
}

/// The first of these tables whose rows are not the same in both, byte for byte.
pub(crate) fn difference(one: &dyn View, other: &dyn View, tables: &[Table]) -> Result<Option<Table>> {
    for &table in tables {
        let (mut same, mut from) = (true, Vec::new());
        pages(one, table, &[], |page| {
            same = same && other.scan(table, &[], &from, page.len())? == page;
            if let Some((last, _)) = page.last() {
                from = [last, &[0][..]].concat();
            }
            Ok(())
        })?;
        if !same || !other.scan(table, &[], &from, 1)?.is_empty() {
            return Ok(Some(table));
        }
    }
    Ok(None)
}

#[cfg(test)]
mod tests {
    use super::{super::RocksStore, *};

    #[test]
    fn a_row_that_is_changed_lost_or_added_is_a_difference() {
        let directory = tempfile::tempdir().unwrap();
        let [source, copy] =
            ["source", "copy"].map(|name| RocksStore::open(&directory.path().join(name)).unwrap());
        let set = |store: &RocksStore, rows: Vec<(u16, Option<u8>)>| {
            let cell = |(key, value): (u16, Option<u8>)| {
                ((Table::Nodes, key.to_be_bytes().into()), value.map(|byte| vec![byte]))
            };
            store
                .commit(&Change { writes: rows.into_iter().map(cell).collect(), ..Change::default() })
                .unwrap();
        };
        let compare = || difference(&*source.view().unwrap(), &*copy.view().unwrap(), Table::ALL).unwrap();
        set(&source, (1..=2048).map(|key| (key, Some(1))).collect());
        fill(&copy, &*source.view().unwrap(), Table::ALL).unwrap();
        for (key, right, wrong) in
            [(1500, Some(1), Some(2)), (2048, Some(1), None), (0, None, Some(1)), (2049, None, Some(1))]
        {
            assert_eq!(compare(), None);
            set(&copy, vec![(key, wrong)]);
            assert_eq!(compare(), Some(Table::Nodes), "{key}");
            set(&copy, vec![(key, right)]);
        }
    }
}
