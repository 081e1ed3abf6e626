//! The images in the catalog: one is here for as long as some library holds it.

use blockferry_model::{
    block::{Checksum, blocks_in, bytes_in},
    failure::{Failure, Kind, Result, ensure},
    ids::{ImageId, LibraryId},
    manifest::Root,
    time::Timestamp,
};
use blockferry_planner::matrix::{BlockSet, Cluster, ImageNumber, ImageSet, Layout};

use super::{
    clusters, drafts,
    drafts::Room,
    manifests,
    manifests::{Marks, vanished},
    rows::{BootRow, Counters, Draft, ImageRow, LayoutPart, Numbered},
    stand_ins,
    stand_ins::Salt,
    transaction::Transaction,
};

const RUNS_PER_ROW: usize = 16_384;

/// What an announcement has given of its image's manifest.
pub(crate) enum Sent {
    Nothing { may_draft: bool },
    Manifest,
    Draft { salt: Salt, checksum: Checksum, basis: Option<ImageSet> },
}

/// What the catalog needs before a library can hold an image.
pub(crate) enum Wanting {
    Nodes,
    /// It takes no draft of this image.
    InFull,
}

pub(super) fn unknown(reference: impl std::fmt::Display) -> Failure {
    Kind::NotFound.because(format!("no such file or image: {reference}; `agent list` shows the images"))
}

pub(crate) fn get(txn: &mut Transaction, image: ImageId) -> Result<ImageRow> {
    txn.get(&image)?.ok_or_else(|| unknown(image))
}

pub(crate) fn layout(txn: &Transaction, image: ImageNumber) -> Result<Layout> {
    Ok(txn.all_under::<LayoutPart>(&image)?.into_iter().flat_map(|(_, part)| part.0).collect())
}

pub(super) fn clusters_of(txn: &mut Transaction, image: ImageNumber) -> Result<Vec<Cluster>> {
    let blocks = BlockSet::of(&layout(txn, image)?);
    Ok(clusters::touching(txn, &blocks)?.into_values().collect())
}

/// The row of an image that a library announces, once enough has been `sent`. The caller writes it.
pub(super) fn enter(
    txn: &mut Transaction,
    counters: &mut Counters,
    root: Root,
    library: LibraryId,
    sent: &Sent,
) -> Result<Result<ImageRow, Wanting>> {
    let image = root.image();
    let known = match txn.get::<ImageRow>(&image)? {
        // A uuid has only the first 16 bytes of a seal, so two images could have the same.
        Some(row) if row.root != root => {
            return Err(Kind::Conflict.because(format!("another image has the uuid {image}")));
        }
        Some(row) if !drafts::all(txn)?.contains_key(&image) => return Ok(Ok(row)),
        drafted_or_none => drafted_or_none,
    };
    let mut draft = None;
    if let (Sent::Draft { salt, checksum, basis }, Some(top)) = (sent, root.top) {
        let stored = stand_ins::locate(txn, *salt, &[top.name])?.pop().flatten().ok_or_else(vanished)?;
        let (made, basis) = (Timestamp::now(), basis.clone());
        let new = Draft { top: stored, author: library, made, basis, awaited_until: None };
        draft = (stored != top.name).then_some((new, *checksum));
    }
    if draft.is_some() || matches!(sent, Sent::Nothing { may_draft: true }) {
        match drafts::room(txn, image, library)? {
            Room::Free => {}
            Room::Own => return get(txn, image).map(Ok),
            Room::Taken => return Ok(Err(Wanting::InFull)),
        }
    }
    match sent {
        Sent::Nothing { .. } => Ok(Err(Wanting::Nodes)),
        _ => admit(txn, counters, root, known, draft).map(Ok),
    }
}

/// Gives an image whose nodes are stored its column. One that is `known` as a draft keeps its number, and so its place
/// on every shelf.
fn admit(
    txn: &mut Transaction,
    counters: &mut Counters,
    root: Root,
    known: Option<ImageRow>,
    draft: Option<(Draft, Checksum)>,
) -> Result<ImageRow> {
    let (draft, checksum) = draft.unzip();
    let stored = drafts::stored_root(root, draft.as_ref());
    let summary = manifests::use_nodes(txn, stored.top.map(|top| top.name), 1)?
        .into_values()
        .next()
        .unwrap_or_default();
    let end = root.start() + summary.reach;
    ensure(end.0 <= blocks_in(root.size), "a manifest's spans lie past the end of its image")?;
    let (data, checksum) = (
        bytes_in(summary.blocks) - end.offset().saturating_sub(root.size),
        checksum.unwrap_or(summary.checksum),
    );
    let (_, new) = manifests::walk(txn, &stored, Marks::Names)?;
    let replaced = drafts::set(txn, root.image(), draft)?;
    manifests::use_nodes(txn, replaced.map(|draft| draft.top), -1)?;

    if let Some(row) = known {
        let old = layout(txn, row.number)?;
        if old != new {
            clear_column(txn, row.number, &old)?;
            fill_column(txn, counters, row.number, &new)?;
        }
        return Ok(ImageRow { data, checksum, ..row });
    }
    let number = counters.next_image;
    counters.next_image.0 += 1;
    fill_column(txn, counters, number, &new)?;
    txn.put(&number, &Numbered(root.image()));
    let (description, libraries) = Default::default();
    Ok(ImageRow { number, root, data, checksum, description, added: Timestamp::now(), libraries })
}

/// Takes out an image that has left its last library. Its nodes and ids are reclaimed later.
pub(super) fn retire(txn: &mut Transaction, image: ImageId, row: &ImageRow) -> Result<()> {
    let layout = layout(txn, row.number)?;
    clear_column(txn, row.number, &layout)?;
    txn.delete::<Numbered>(&row.number);
    txn.delete::<BootRow>(&row.number);
    txn.delete::<ImageRow>(&image);
    let stored = drafts::stored_root(row.root, drafts::set(txn, image, None)?.as_ref());
    manifests::use_nodes(txn, stored.top.map(|top| top.name), -1).map(drop)
}

fn fill_column(
    txn: &mut Transaction,
    counters: &mut Counters,
    number: ImageNumber,
    layout: &Layout,
) -> Result<()> {
    for (part, runs) in (0..).zip(layout.iter().as_slice().chunks(RUNS_PER_ROW)) {
        txn.put(&(number, part), &LayoutPart(runs.into()));
    }
    clusters::clusterize(txn, counters, number, &BlockSet::of(layout))
}

fn clear_column(txn: &mut Transaction, number: ImageNumber, layout: &Layout) -> Result<()> {
    (0..layout.len().div_ceil(RUNS_PER_ROW) as u64)
        .for_each(|part| txn.delete::<LayoutPart>(&(number, part)));
    clusters::declusterize(txn, number, &BlockSet::of(layout))
}
