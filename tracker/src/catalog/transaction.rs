//! One step's reads and writes.

use blockferry_model::failure::{Failure, Kind, Result};

use super::rows::{self, Format, Row, RowKey};
use crate::store::{self, Change, Key, Table, Value, View};

/// Reads by key see the step's own writes, and must still hold when it commits. Scans see neither.
pub(crate) struct Transaction<'a> {
    view: &'a dyn View,
    /// The view's. Rows of an earlier format are read as if they had been migrated.
    format: Format,
    change: Change,
}

/// Reads of these need no checking one by one, since whoever changes them changes the counters too.
fn is_guarded(table: Table) -> bool {
    (Table::FingerprintIndex..=Table::ImageNumbers).contains(&table)
}

pub(super) fn cell<R: Row>(key: &R::Key) -> (Table, Key) {
    (R::TABLE, [R::PREFIX.as_bytes(), &key.encode()].concat())
}

pub(super) fn damaged(table: Table) -> Failure {
    Kind::Other.because(format!(
        "the catalog's table {} is damaged; run `tracker check`, and start from a backup",
        table.name()
    ))
}

fn decode<R: Row>(format: Format, value: &[u8]) -> Result<R> {
    rows::decode(&format.updated(R::TABLE, value)).ok_or_else(|| damaged(R::TABLE))
}

impl<'a> Transaction<'a> {
    pub(super) fn new(view: &'a dyn View, format: Format) -> Self {
        Self { view, format, change: Change::default() }
    }

    pub(crate) fn get<R: Row>(&mut self, key: &R::Key) -> Result<Option<R>> {
        Ok(self.get_many([key])?.pop().flatten())
    }

    /// A row that the catalog's invariants say is there.
    pub(crate) fn require<R: Row>(&mut self, key: &R::Key) -> Result<R> {
        self.get(key)?.ok_or_else(|| damaged(R::TABLE))
    }

    pub(crate) fn get_many<'k, R: Row<Key: 'k>>(
        &mut self,
        keys: impl IntoIterator<Item = &'k R::Key>,
    ) -> Result<Vec<Option<R>>> {
        let keys: Vec<_> = keys.into_iter().map(|key| cell::<R>(key).1).collect();
        let values = self.view.get(R::TABLE, &keys)?;
        let read = |(key, stored): (Key, Option<Value>)| {
            let cell = (R::TABLE, key);
            let value = self.change.writes.get(&cell).unwrap_or(&stored).as_deref();
            let row = value.map(|value| decode(self.format, value)).transpose();
            if !is_guarded(R::TABLE) {
                self.change.expected.insert(cell, stored);
            }
            row
        };
        keys.into_iter().zip(values).map(read).collect()
    }

    pub(crate) fn require_many<'k, R: Row<Key: 'k>>(
        &mut self,
        keys: impl IntoIterator<Item = &'k R::Key>,
    ) -> Result<Vec<R>> {
        self.get_many(keys)?.into_iter().map(|row| row.ok_or_else(|| damaged(R::TABLE))).collect()
    }

    /// Gives `take` every row of a table, in bounded memory.
    pub(crate) fn for_each<R: Row>(&self, take: impl FnMut(R::Key, R) -> Result<()>) -> Result<()> {
        self.for_each_under(&(), take)
    }

    fn for_each_under<R: Row>(
        &self,
        parent: &impl RowKey,
        mut take: impl FnMut(R::Key, R) -> Result<()>,
    ) -> Result<()> {
        store::pages(self.view, R::TABLE, &[R::PREFIX.as_bytes(), &parent.encode()].concat(), |page| {
            page.into_iter().try_for_each(|row| self.decode_row(row).and_then(|(key, row)| take(key, row)))
        })
    }

    pub(crate) fn all<R: Row>(&self) -> Result<Vec<(R::Key, R)>> {
        self.all_under(&())
    }

    /// The rows whose keys begin with `parent`.
    pub(crate) fn all_under<R: Row>(&self, parent: &impl RowKey) -> Result<Vec<(R::Key, R)>> {
        let mut rows = Vec::new();
        self.for_each_under(parent, |key, row| {
            rows.push((key, row));
            Ok(())
        })?;
        Ok(rows)
    }

    pub(crate) fn first<R: Row>(&self, limit: usize) -> Result<Vec<(R::Key, R)>> {
        self.view
            .scan(R::TABLE, R::PREFIX.as_bytes(), &[], limit)?
            .into_iter()
            .map(|row| self.decode_row(row))
            .collect()
    }

    fn decode_row<R: Row>(&self, (key, value): (Key, Value)) -> Result<(R::Key, R)> {
        Ok((
            key.strip_prefix(R::PREFIX.as_bytes())
                .and_then(R::Key::decode)
                .ok_or_else(|| damaged(R::TABLE))?,
            decode(self.format, &value)?,
        ))
    }

    pub(crate) fn put<R: Row>(&mut self, key: &R::Key, row: &R) {
        self.change.writes.insert(cell::<R>(key), Some(rows::encode(row)));
    }

    pub(crate) fn delete<R: Row>(&mut self, key: &R::Key) {
        self.change.writes.insert(cell::<R>(key), None);
    }

    /// Lets the step commit without waiting for the disk.
    pub(super) fn volatile(&mut self) {
        self.change.volatile = true;
    }

    pub(super) fn view(&self) -> &dyn View {
        self.view
    }

    pub(super) fn has_writes(&self) -> bool {
        !self.change.writes.is_empty()
    }

    /// Wakes those who wait for this notice, at every tracker, if the step commits.
    pub(super) fn notify(&mut self, notice: impl ToString) {
        let notice = notice.to_string();
        if !self.change.notices.contains(&notice) {
            self.change.notices.push(notice);
        }
    }

    pub(super) fn into_change(self) -> Change {
        self.change
    }
}

#[cfg(test)]
mod tests {
    use blockferry_damage as damage;
    use blockferry_model::{
        block::Position,
        holding::Holding,
        ids::ImageId,
        manifest::{Branch, Child, NodeName},
    };
    use blockferry_planner::matrix::{BlockId, Cluster, Layout};

    use super::*;
    use crate::catalog::rows::{Body, HoldingsRow, Node};

    fn is_refused_or_read<R: Row>(good: &R) {
        let good = rows::encode(good);
        let failures: Vec<_> = damage::bytes(&good, 1000)
            .filter_map(|bytes| decode::<R>(Format::LATEST, &bytes).err())
            .collect();
        assert!(!failures.is_empty() && failures.iter().all(|failure| *failure == damaged(R::TABLE)));
    }

    #[test]
    fn a_damaged_row_is_reported_as_its_tables() {
        let blocks = [3..900, 70_000..70_001, 1 << 33..(1 << 33) + 5].into_iter().collect();
        is_refused_or_read(&Cluster { images: [1, 5, 70_000].into_iter().collect(), blocks });
        let mut layout = Layout::default();
        assert_eq!(layout.append(BlockId(9), 4), Position(0).extent(4));
        let branch = Branch { children: vec![Child { offset: 0, name: NodeName([1; 32]) }] };
        for body in [Body::Span { seal: Default::default(), layout }, Body::Branch(branch)] {
            is_refused_or_read(&Node { uses: 1, summary: Default::default(), body });
        }
        let holding = Holding::Available { path: "/srv/web.img".into() };
        is_refused_or_read(&HoldingsRow([(ImageId(uuid::Uuid::nil()), holding)].into()));
    }
}
