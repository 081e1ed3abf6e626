//! An image's index: its spans, and which block of which pack lies at each position.

use blockferry_model::{failure::Result, manifest::Outline};
use blockferry_planner::matrix::{BlockId, Layout, ids_of};
use serde::{Deserialize, Serialize};

use super::{
    Entry, Packed, damaged, from_packed,
    lists::{Cursor, StoredRun, StoredSpan, ensure_fill, read_runs, write_runs},
    sound, to_packed,
};

pub(crate) struct Index {
    pub(crate) outline: Outline,
    /// Ids count the blocks of the entry's packs, end to end.
    pub(crate) layout: Layout,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    spans: Vec<StoredSpan>,
    runs: Vec<StoredRun>,
}

impl Index {
    pub(crate) fn write(outline: &Outline, layout: &Layout) -> Result<Vec<u8>> {
        let mut cursor = Cursor::default();
        let spans = outline.named_spans().map(|(extent, name)| StoredSpan::new(&mut cursor, extent, name));
        to_packed(&Stored { spans: spans.collect(), runs: write_runs(layout.iter().copied(), |id| id.0) })
    }

    /// Its spans are proved against the uuid.
    pub(crate) fn read(bytes: &[u8], entry: &Entry, packed: &Packed) -> Result<Self> {
        let (stored, mut cursor) = (from_packed::<Stored>(bytes)?, Cursor::default());
        let spans = stored.spans.iter().map(|span| span.read(&mut cursor)).collect::<Result<Vec<_>>>()?;
        let outline = Outline::claimed(entry.image(), entry.size, &spans)
            .map_err(|_| damaged("its spans make another image"))?;
        let (runs, blocks) =
            (read_runs(&stored.runs, BlockId)?, packed.packs.iter().map(|pack| pack.blocks).sum());
        sound(runs.iter().all(|run| ids_of(run).end <= blocks), "it has blocks that are in no pack")?;
        ensure_fill(runs.iter().map(|run| run.extent()), &spans)?;
        Ok(Self { outline, layout: runs.into_iter().collect() })
    }
}
