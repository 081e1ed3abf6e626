//! The images in the catalog: one is here for as long as some library holds it.

use std::collections::BTreeSet;

use blockferry_model::{
    block::{blocks_in, bytes_in},
    failure::{Failure, Kind, Result, ensure},
    ids::ImageId,
    image::Description,
    manifest::Root,
    time::Timestamp,
};
use blockferry_planner::matrix::{BlockSet, Cluster, ImageNumber, Layout};

use super::{
    clusters, manifests,
    manifests::Marks,
    rows::{Counters, ImageRow, LayoutPart, Numbered},
    transaction::Transaction,
};

const RUNS_PER_ROW: usize = 16_384;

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

/// Makes a column for an image whose manifest is stored. The caller gives it a library and writes its row.
pub(super) fn admit(txn: &mut Transaction, counters: &mut Counters, root: Root) -> Result<ImageRow> {
    let summary =
        manifests::use_nodes(txn, root.top.map(|top| top.name), 1)?.into_values().next().unwrap_or_default();
    let end = root.start() + summary.reach;
    ensure(end.0 <= blocks_in(root.size), "a manifest's spans lie past the end of its image")?;
    let (number, (_, layout)) = (counters.next_image, manifests::walk(txn, &root, Marks::Names)?);
    counters.next_image.0 += 1;
    clusters::clusterize(txn, counters, number, &BlockSet::of(&layout))?;
    for (part, runs) in (0..).zip(layout.iter().as_slice().chunks(RUNS_PER_ROW)) {
        txn.put(&(number, part), &LayoutPart(runs.into()));
    }
    txn.put(&number, &Numbered(root.image()));
    Ok(ImageRow {
        number,
        root,
        data: bytes_in(summary.blocks) - end.offset().saturating_sub(root.size),
        checksum: summary.checksum,
        description: Description::default(),
        added: Timestamp::now(),
        libraries: BTreeSet::new(),
    })
}

/// Takes out an image that has left its last library. Its nodes and ids are reclaimed later.
pub(super) fn retire(txn: &mut Transaction, image: ImageId, row: &ImageRow) -> Result<()> {
    let layout = layout(txn, row.number)?;
    clusters::declusterize(txn, row.number, &BlockSet::of(&layout))?;
    (0..layout.len().div_ceil(RUNS_PER_ROW) as u64)
        .for_each(|part| txn.delete::<LayoutPart>(&(row.number, part)));
    txn.delete::<Numbered>(&row.number);
    txn.delete::<ImageRow>(&image);
    manifests::use_nodes(txn, row.root.top.map(|top| top.name), -1).map(drop)
}
