//! Reads the matrix as the analyses want it: from the side of some chosen images.

use std::collections::{BTreeMap, HashSet};

use blockferry_model::{
    block::{BLOCK, bytes_in},
    failure::Result,
    ids::ImageId,
    runs::Origin,
};
use blockferry_planner::matrix::{BlockId, Cluster, ImageSet};
use blockferry_proto::NamedImage;
use rustc_hash::FxHashMap;

use super::{
    images, references,
    rows::{ImageRow, stored_size},
    transaction::Transaction,
};
use crate::analysis::{
    overlap::{Share, Tally},
    tree::{Alignment, Outline},
};

/// An image, as a column of the matrix.
pub(crate) struct Column {
    pub(crate) image: ImageId,
    pub(crate) row: ImageRow,
}

impl From<&Column> for NamedImage {
    fn from(column: &Column) -> Self {
        Self { id: column.image.to_string(), name: column.row.description.name().map(ToString::to_string) }
    }
}

/// The matrix as it would be if there were no other images.
pub(crate) struct Census {
    /// In blocks, largest first.
    pub(crate) shares: Vec<Share>,
    /// The bytes that the catalog's clusters with any of these images take.
    pub(crate) bitmaps: u64,
}

impl Census {
    pub(crate) fn blocks(&self) -> u64 {
        self.shares.iter().map(|share| share.size).sum()
    }
}

/// Every image, oldest first.
pub(crate) fn all_columns(txn: &Transaction) -> Result<Vec<Column>> {
    let mut columns: Vec<_> =
        txn.all::<ImageRow>()?.into_iter().map(|(image, row)| Column { image, row }).collect();
    columns.sort_by_key(|column| column.row.number);
    Ok(columns)
}

/// These images, each once, in the order that they first come in.
pub(crate) fn columns(txn: &mut Transaction, images: &[ImageId]) -> Result<Vec<Column>> {
    let mut seen = HashSet::new();
    images
        .iter()
        .filter(|image| seen.insert(*image))
        .map(|&image| Ok(Column { image, row: images::get(txn, image)? }))
        .collect()
}

/// The images that `references` name, or all if there are none.
pub(crate) fn chosen_columns(txn: &mut Transaction, references: &[String]) -> Result<Vec<Column>> {
    let images = references::resolve_all(txn, references)?;
    if images.is_empty() { all_columns(txn) } else { columns(txn, &images) }
}

pub(crate) fn take(txn: &Transaction, columns: &[Column]) -> Result<Census> {
    let places: FxHashMap<u32, u32> = columns.iter().map(|column| column.row.number.0).zip(0..).collect();
    let (chosen, mut tally, mut bitmaps) = (places.keys().collect::<ImageSet>(), Tally::default(), 0);
    txn.for_each(|_, cluster: Cluster| {
        let mut images: Vec<_> = (&cluster.images & &chosen).iter().map(|number| places[&number]).collect();
        if !images.is_empty() {
            images.sort_unstable();
            tally.add(&images, cluster.blocks.len());
            bitmaps += stored_size(&cluster);
        }
        Ok(())
    })?;
    Ok(Census { shares: tally.shares(), bitmaps })
}

pub(crate) fn outlines(txn: &Transaction, columns: &[Column]) -> Result<Vec<Outline>> {
    columns.iter().map(|column| Ok(Outline::of(&images::layout(txn, column.row.number)?))).collect()
}

pub(crate) fn alignment(txn: &Transaction, columns: &[Column]) -> Result<Alignment> {
    Ok(Alignment::of(&outlines(txn, columns)?))
}

/// The bytes of these images' distinct blocks.
pub(crate) fn distinct_bytes(txn: &Transaction, columns: &[Column], census: &Census) -> Result<u64> {
    let short = columns.iter().filter_map(|column| short_block(txn, &column.row).transpose());
    Ok(bytes_in(census.blocks()) - short.collect::<Result<BTreeMap<_, _>>>()?.values().sum::<u64>())
}

/// For each of an image's clusters, who has it, and its exact size in bytes.
pub(crate) fn weighed_clusters(txn: &mut Transaction, row: &ImageRow) -> Result<Vec<(ImageSet, u64)>> {
    let short = short_block(txn, row)?;
    let weigh = |Cluster { images, blocks }| {
        let short = short.filter(|(id, _)| blocks.ranges().any(|ids| ids.contains(&id.0)));
        (images, bytes_in(blocks.len()) - short.map_or(0, |(_, lacking)| lacking))
    };
    Ok(images::clusters_of(txn, row.number)?.into_iter().map(weigh).collect())
}

/// An image's last block, if that is short and has data, with the bytes that it lacks of a whole one.
fn short_block(txn: &Transaction, row: &ImageRow) -> Result<Option<(BlockId, u64)>> {
    let lacking = row.data.next_multiple_of(BLOCK as u64) - row.data;
    if lacking == 0 {
        return Ok(None);
    }
    Ok(images::layout(txn, row.number)?
        .iter()
        .next_back()
        .map(|run| (run.from.advanced(run.distinct() - 1), lacking)))
}
