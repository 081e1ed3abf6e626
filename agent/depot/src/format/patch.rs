//! A patch's head: all that a reader who holds its bases needs to plan. The parcels lie in its bundles, end to end.

use std::{collections::BTreeMap, ops::Range};

use blockferry_codec::MAX_PARCEL_BYTES;
use blockferry_model::{
    block::{Extent, Position},
    failure::Result,
    ids::ImageId,
    manifest::{Mark, NodeName, Outline, Span},
    runs::{Place, Run, Runs},
};
use blockferry_planner::matrix::{BlockId, Layout, ids_of};
use rangemap::RangeSet;
use rustc_hash::FxHashMap;
use serde::{Deserialize, Serialize};

use super::{
    Entry, Name, Patch, damaged, disjoint, from_packed,
    lists::{Cursor, StoredRun, StoredSpan, ensure_fill, read_runs, write_runs},
    sound, to_packed,
};

/// About as many as an index can have.
const MOST_SPANS: usize = 4 << 20;

pub(crate) struct Head {
    pub(crate) outline: Outline,
    /// What the bases supply.
    pub(crate) reused: Runs,
    /// All other blocks. Each one's id is the position at which a parcel brings it.
    pub(crate) layout: Layout,
    /// Each comes after those that it leans on.
    pub(crate) parcels: Vec<ParcelPlace>,
}

#[derive(Clone)]
pub(crate) struct ParcelPlace {
    pub(crate) bundle: usize,
    pub(crate) bytes: Range<u64>,
    pub(crate) name: Name,
    pub(crate) brings: Vec<Extent>,
}

#[derive(Serialize, Deserialize)]
struct Stored {
    spans: Vec<Spans>,
    /// For each base.
    reused: Vec<Vec<StoredRun>>,
    repeated: Vec<StoredRun>,
    parcels: Vec<StoredParcel>,
}

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum Spans {
    New(StoredSpan),
    /// The gap, then a base, the first of its spans and their count. They lie as far apart as they do there.
    Copied(u64, usize, usize, usize),
}

#[derive(Serialize, Deserialize)]
struct StoredParcel {
    bundle: usize,
    size: u64,
    sha256: Name,
    places: Vec<(u64, u64)>,
}

/// The spans of a base, where the writer or the reader has them.
type Named = Vec<(Extent, NodeName)>;

impl Head {
    /// `outlines` has those of the `bases` that the publisher holds.
    pub(crate) fn write(&self, bases: &[ImageId], outlines: &BTreeMap<ImageId, &Outline>) -> Result<Vec<u8>> {
        let named =
            |base| outlines.get(base).map_or_else(Named::new, |outline| outline.named_spans().collect());
        let from_base = |&base: &ImageId| {
            write_runs(self.reused.iter().copied().filter(|run| run.from.file == base), |from| {
                from.position.0
            })
        };
        // A repeat may have been joined to the block that it repeats.
        let repeated = self.layout.iter().filter_map(|&run| match (run.from.0 == run.at.0, run.repeats) {
            (false, _) => Some(run),
            (true, true) => Some(Run { at: run.at + 1, blocks: run.blocks - 1, ..run }),
            (true, false) => None,
        });
        let parcels = self.parcels.iter().map(|parcel| {
            let mut cursor = Cursor::default();
            let places = parcel.brings.iter().map(|&place| (cursor.gap_to(place), place.blocks)).collect();
            StoredParcel {
                bundle: parcel.bundle,
                size: parcel.bytes.end - parcel.bytes.start,
                sha256: parcel.name,
                places,
            }
        });
        to_packed(&Stored {
            spans: write_spans(&self.outline, &Vec::from_iter(bases.iter().map(named))),
            reused: bases.iter().map(from_base).collect(),
            repeated: write_runs(repeated, |id| id.0),
            parcels: parcels.collect(),
        })
    }

    /// `bases` are the outlines of the patch's. Its own spans are proved against the uuid.
    pub(crate) fn read(bytes: &[u8], entry: &Entry, patch: &Patch, bases: &[Outline]) -> Result<Self> {
        let stored: Stored = from_packed(bytes)?;
        let spans = read_spans(
            &stored.spans,
            &Vec::from_iter(bases.iter().map(|base| base.named_spans().collect())),
        )?;
        let outline = Outline::claimed(entry.image(), entry.size, &spans)
            .map_err(|_| damaged("its spans make another image"))?;
        let mut reused = Vec::new();
        for (runs, base) in stored.reused.iter().zip(bases) {
            let runs = read_runs(runs, |from| Place { file: base.image(), position: Position(from) })?;
            let held = RangeSet::from_iter(base.spans().iter().map(|span| span.extent.range()));
            let is_held = |run: &Run<Place>| {
                held.gaps(&run.from.position.extent(run.distinct()).range()).next().is_none()
            };
            sound(runs.iter().all(is_held), "it takes blocks that its base does not have")?;
            reused.extend(runs);
        }
        let parcels = read_parcels(&stored.parcels, patch)?;
        let brought = parcels
            .iter()
            .flat_map(|parcel| &parcel.brings)
            .map(|&place| Run::new(place, BlockId(place.start.0)));
        let (repeated, firsts) = (
            read_runs(&stored.repeated, BlockId)?,
            RangeSet::from_iter(brought.clone().map(|run| ids_of(&run))),
        );
        let follows_its_first =
            |run: &Run<_>| ids_of(run).end <= run.at.0 && firsts.gaps(&ids_of(run)).next().is_none();
        sound(repeated.iter().all(follows_its_first), "it repeats blocks that no parcel brings")?;
        let (reused, layout) = (disjoint(reused)?, disjoint(brought.chain(repeated))?);
        let extents = reused.iter().map(Run::extent).chain(layout.iter().map(Run::extent));
        let all = disjoint(extents.map(|extent| Run::new(extent, extent.start)))?;
        ensure_fill(all.iter().map(Run::extent), &spans)?;
        Ok(Self { outline, reused, layout, parcels })
    }
}

fn write_spans(outline: &Outline, bases: &[Named]) -> Vec<Spans> {
    let places = bases.iter().enumerate().flat_map(|(base, spans)| {
        spans.iter().enumerate().rev().map(move |(index, span)| (span.1, (base, index)))
    });
    let (places, mut cursor, mut written) = (FxHashMap::from_iter(places), Cursor::default(), Vec::new());
    for (extent, name) in outline.named_spans() {
        let Some(&(base, first)) = places.get(&name) else {
            written.push(Spans::New(StoredSpan::new(&mut cursor, extent, name)));
            continue;
        };
        let gap = cursor.gap_to(extent);
        let goes_on = |spans: &Named, next: usize| {
            spans
                .get(next)
                .is_some_and(|span| span.1 == name && span.0.start - spans[next - 1].0.end() == gap)
        };
        match written.last_mut() {
            Some(Spans::Copied(_, base, first, count)) if goes_on(&bases[*base], *first + *count) => {
                *count += 1
            }
            _ => written.push(Spans::Copied(gap, base, first, 1)),
        }
    }
    written
}

fn read_spans(stored: &[Spans], bases: &[Named]) -> Result<Vec<Span>> {
    let (mut spans, mut cursor) = (Vec::new(), Cursor::default());
    for item in stored {
        match *item {
            Spans::New(ref span) => spans.push(span.read(&mut cursor)?),
            Spans::Copied(gap, base, first, count) => {
                let copied = bases.get(base).and_then(|spans| spans.get(first..)?.get(..count));
                let mut last = None::<Extent>;
                for &(there, name) in
                    copied.ok_or_else(|| damaged("it takes spans that its base does not have"))?
                {
                    let gap = last.replace(there).map_or(gap, |last| there.start - last.end());
                    spans.push(Span { extent: cursor.extent(gap, there.blocks)?, mark: Mark::Name(name) });
                }
            }
        }
        sound(spans.len() <= MOST_SPANS, "it has too many spans")?;
    }
    Ok(spans)
}

fn read_parcels(stored: &[StoredParcel], patch: &Patch) -> Result<Vec<ParcelPlace>> {
    sound(stored.is_sorted_by_key(|parcel| parcel.bundle), "its parcels are out of order")?;
    let mut ends = vec![0; patch.bundles.len()];
    let read = |&StoredParcel { bundle, size, sha256: name, ref places }: &StoredParcel| {
        let fits = (1..=MAX_PARCEL_BYTES as u64).contains(&size)
            && ends.get(bundle).is_some_and(|end| end + size <= patch.bundles[bundle].size);
        sound(fits, "a parcel lies outside its bundle")?;
        ends[bundle] += size;
        let mut cursor = Cursor::default();
        let brings = places.iter().map(|&(gap, blocks)| cursor.extent(gap, blocks)).collect::<Result<_>>()?;
        Ok(ParcelPlace { bundle, bytes: ends[bundle] - size..ends[bundle], name, brings })
    };
    stored.iter().map(read).collect()
}
