//! Lists of spans and of runs, as an index and a patch's head write them: each item begins with its gap from the last.

use blockferry_model::{
    block::{Extent, Position},
    failure::Result,
    manifest::{MAX_SPAN_BLOCKS, Mark, NodeName, Span},
    runs::{Origin, Run, Runs},
};
use serde::{Deserialize, Serialize};

use super::{damaged, sound};

/// Turns places into gaps, and back.
#[derive(Default)]
pub(super) struct Cursor(Position);

impl Cursor {
    pub(super) fn gap_to(&mut self, extent: Extent) -> u64 {
        extent.start - std::mem::replace(&mut self.0, extent.end())
    }

    pub(super) fn extent(&mut self, gap: u64, blocks: u64) -> Result<Extent> {
        let extent = Extent::checked(self.0.0.saturating_add(gap), blocks).map_err(damaged)?;
        self.0 = extent.end();
        sound(blocks > 0, "a run is empty").map(|()| extent)
    }
}

/// Gap, blocks and name.
#[derive(Serialize, Deserialize)]
pub(super) struct StoredSpan(u64, u64, #[serde(with = "hex")] [u8; 32]);

impl StoredSpan {
    pub(super) fn new(cursor: &mut Cursor, extent: Extent, name: NodeName) -> Self {
        Self(cursor.gap_to(extent), extent.blocks, name.0)
    }

    pub(super) fn read(&self, cursor: &mut Cursor) -> Result<Span> {
        sound(self.1 <= MAX_SPAN_BLOCKS as u64, "a span is too long")?;
        Ok(Span { extent: cursor.extent(self.0, self.1)?, mark: Mark::Name(NodeName(self.2)) })
    }
}

/// Gap, blocks, where they come from, and whether they are that one block over and over.
#[derive(Serialize, Deserialize)]
pub(super) struct StoredRun(u64, u64, u64, bool);

pub(super) fn write_runs<O>(
    runs: impl IntoIterator<Item = Run<O>>,
    from: impl Fn(O) -> u64,
) -> Vec<StoredRun> {
    let mut cursor = Cursor::default();
    let write = |run: Run<O>| {
        StoredRun(cursor.gap_to(run.at.extent(run.blocks)), run.blocks, from(run.from), run.repeats)
    };
    runs.into_iter().map(write).collect()
}

pub(super) fn read_runs<O>(runs: &[StoredRun], origin: impl Fn(u64) -> O) -> Result<Vec<Run<O>>> {
    let mut cursor = Cursor::default();
    let read = |&StoredRun(gap, blocks, from, repeats): &StoredRun| {
        let at = cursor.extent(gap, blocks)?.start;
        Extent::checked(from, blocks).map_err(damaged)?;
        Ok(Run { at, blocks, from: origin(from), repeats })
    };
    runs.iter().map(read).collect()
}

/// Collects runs in any order, unless some overlap.
pub(crate) fn disjoint<O: Origin>(runs: impl IntoIterator<Item = Run<O>>) -> Result<Runs<O>> {
    let mut runs = Vec::from_iter(runs);
    runs.sort_unstable_by_key(|run| run.at);
    sound(runs.is_sorted_by(|one, next| one.extent().end() <= next.at), "its runs overlap")?;
    Ok(runs.into_iter().collect())
}

/// Fails unless the extents, which do not overlap, are exactly the blocks of the spans.
pub(super) fn ensure_fill(extents: impl Iterator<Item = Extent>, spans: &[Span]) -> Result<()> {
    let spanned = rangemap::RangeSet::from_iter(spans.iter().map(|span| span.extent.range()));
    sound(spanned == extents.map(Extent::range).collect(), "its runs do not fill its spans")
}
