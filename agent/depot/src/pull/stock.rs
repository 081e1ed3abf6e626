//! One image's packs in one depot. The index and the tables are read when they are first needed.

use std::{collections::BTreeMap, ops::Range};

use blockferry_model::{
    failure::{Failure, Kind, Result},
    ids::texts,
    manifest::Prefix,
    runs::{Run, Runs},
};
use blockferry_planner::matrix::{BlockId, clip, ids_of};
use futures::TryStreamExt;
use parking_lot::Mutex;
use rangemap::RangeSet;
use rustc_hash::FxHashMap;
use tokio::sync::OnceCell;

use crate::{
    depot::{Depot, Part},
    format::{Entry, Index, Pack, Table},
    pieces::Piece,
};

pub(super) struct Stock {
    pub(super) depot: Depot,
    entry: Entry,
    /// Each with the id of its first block.
    packs: Vec<(u64, Pack)>,
    index: OnceCell<Index>,
    /// By the packs' places in that list.
    tables: Mutex<BTreeMap<usize, Table>>,
}

/// A frame, and where in the image some of its blocks belong. The runs count from the frame's first block.
pub(super) struct Wanted {
    pub(super) pack: Pack,
    pub(super) frame: u64,
    pub(super) runs: Vec<Run<u64>>,
}

impl Stock {
    pub(super) fn new(depot: Depot, entry: Entry) -> Self {
        let packs = entry.packed.iter().flat_map(|packed| &packed.packs);
        let packs =
            packs.scan(0, |next, &pack| Some((std::mem::replace(next, *next + pack.blocks), pack))).collect();
        Self { depot, entry, packs, index: OnceCell::new(), tables: Mutex::default() }
    }

    pub(super) fn has_packs(&self) -> bool {
        self.entry.is_for_all()
    }

    pub(super) async fn index(&self) -> Result<&Index> {
        self.index
            .get_or_try_init(|| async {
                self.depot.index(&self.entry).await?.ok_or_else(|| self.is_for_another())
            })
            .await
    }

    fn is_for_another(&self) -> Failure {
        let bases = self.entry.patches.first().map(|patch| &patch.bases[..]).unwrap_or_default();
        let bases = if bases.is_empty() {
            "it already".into()
        } else {
            texts(bases.iter().map(|base| base.short())).join(", ")
        };
        Kind::Unreachable.because(format!(
            "{} has {} only as a patch for a site that holds {bases}, and that cannot be used here; \
             publish it with this site's `agent depot holdings`, or without --for",
            self.depot,
            self.entry.image()
        ))
    }

    /// For each pack that has some of these ids, its place in the list and their slots in it.
    fn slots(&self, ids: Range<u64>) -> impl Iterator<Item = (usize, Range<u64>)> {
        let first = self.packs.partition_point(|(start, pack)| start + pack.blocks <= ids.start);
        let packs = self.packs.iter().enumerate().skip(first);
        packs.map_while(move |(number, &(start, pack))| {
            let shared = clip(&ids, &(start..start + pack.blocks));
            (!shared.is_empty()).then(|| (number, shared.start - start..shared.end - start))
        })
    }

    pub(super) async fn hints(&self, ids: &RangeSet<u64>) -> Result<FxHashMap<Prefix, BlockId>> {
        let slots = Vec::from_iter(ids.iter().flat_map(|ids| self.slots(ids.clone())));
        // That also shows whether the server heeds ranges, before many are asked for.
        self.read_tables(slots.iter().map(|(number, _)| *number).collect()).await?;
        let pieces = slots.into_iter().map(|(number, slots)| {
            let (start, pack) = self.packs[number];
            Piece { object: pack.object, label: start + slots.start, bytes: pack.hints(slots) }
        });
        let (mut pieces, mut hints) =
            (self.depot.read_at_once(Part::Pack, pieces.collect()), FxHashMap::default());
        while let Some((piece, bytes)) = pieces.try_next().await? {
            hints.extend(bytes.as_chunks().0.iter().copied().zip((piece.label..).map(BlockId)));
        }
        Ok(hints)
    }

    /// The frames that have the blocks at these places in the image, in the order of the packs.
    pub(super) async fn frames(&self, places: &Runs) -> Result<Vec<Piece<Wanted>>> {
        let (layout, mut frames) = (&self.index().await?.layout, BTreeMap::<(usize, u64), Vec<_>>::new());
        for run in places.iter().flat_map(|run| layout.within(run.from.position.extent(run.blocks))) {
            for (number, slots) in self.slots(ids_of(&run)) {
                let (start, pack) = self.packs[number];
                for frame in slots.start / pack.frame_blocks..slots.end.div_ceil(pack.frame_blocks) {
                    let (part, first) = (clip(&slots, &pack.slots_of(frame)), pack.slots_of(frame).start);
                    let run = run.redirected(
                        start + part.start - run.from.0,
                        part.end - part.start,
                        part.start - first,
                    );
                    frames.entry((number, frame)).or_default().push(run);
                }
            }
        }
        self.read_tables(frames.keys().map(|key| key.0).collect()).await?;
        let tables = self.tables.lock();
        let piece = |((number, frame), runs)| {
            let (_, pack): (u64, Pack) = self.packs[number];
            Piece {
                object: pack.object,
                bytes: tables[&number].frame(frame),
                label: Wanted { pack, frame, runs },
            }
        };
        Ok(frames.into_iter().map(piece).collect())
    }

    async fn read_tables(&self, mut numbers: Vec<usize>) -> Result<()> {
        numbers.dedup();
        numbers.retain(|number| !self.tables.lock().contains_key(number));
        let piece = |number: usize| Piece {
            object: self.packs[number].1.object,
            bytes: self.packs[number].1.table(),
            label: number,
        };
        let mut pieces = self.depot.read_at_once(Part::Pack, numbers.into_iter().map(piece).collect());
        while let Some((Piece { object, label: number, .. }, bytes)) = pieces.try_next().await? {
            let table = self.packs[number]
                .1
                .read_table(&bytes)
                .map_err(|failure| self.depot.about_object(Part::Pack, object, failure))?;
            self.tables.lock().insert(number, table);
        }
        Ok(())
    }
}
