//! Reads the matrix as the analyses want it: from the side of some chosen images.

use std::collections::{BTreeMap, HashSet};

use blockferry_model::{
    block::{BLOCK, bytes_in},
    failure::Result,
    ids::ImageId,
    runs::Origin,
};
use blockferry_planner::matrix::{BlockId, BlockSet, Cluster, ImageSet};
use blockferry_proto::NamedImage;
use rustc_hash::FxHashMap;
use serde::Serialize;

use super::{ImageRow, Transaction};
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

/// The bytes that something takes in a row.
pub(crate) fn stored_size(row: &impl Serialize) -> u64 {
    postcard::serialize_with_flavor(row, postcard::ser_flavors::Size::default()).expect("rows are plain data")
        as u64
}

impl Transaction<'_> {
    /// Every image, oldest first.
    pub(crate) fn all_columns(&self) -> Result<Vec<Column>> {
        let mut columns: Vec<_> =
            self.all::<ImageRow>()?.into_iter().map(|(image, row)| Column { image, row }).collect();
        columns.sort_by_key(|column| column.row.number);
        Ok(columns)
    }

    /// These images, each once, in the order that they first come in.
    pub(crate) fn columns(&mut self, images: &[ImageId]) -> Result<Vec<Column>> {
        let mut seen = HashSet::new();
        images
            .iter()
            .filter(|image| seen.insert(*image))
            .map(|&image| Ok(Column { image, row: self.image(image)? }))
            .collect()
    }

    /// The images that `references` name, or all if there are none.
    pub(crate) fn chosen_columns(&mut self, references: &[String]) -> Result<Vec<Column>> {
        let images = self.resolve_all(references)?;
        if images.is_empty() { self.all_columns() } else { self.columns(&images) }
    }

    pub(crate) fn census(&self, columns: &[Column]) -> Result<Census> {
        let places: FxHashMap<u32, u32> = columns.iter().map(|column| column.row.number.0).zip(0..).collect();
        let (chosen, mut tally, mut bitmaps) = (places.keys().collect::<ImageSet>(), Tally::default(), 0);
        self.for_each(|_, cluster: Cluster| {
            let mut images: Vec<_> =
                (&cluster.images & &chosen).iter().map(|number| places[&number]).collect();
            if !images.is_empty() {
                images.sort_unstable();
                tally.add(&images, cluster.blocks.len());
                bitmaps += stored_size(&cluster);
            }
            Ok(())
        })?;
        Ok(Census { shares: tally.shares(), bitmaps })
    }

    pub(crate) fn outlines(&self, columns: &[Column]) -> Result<Vec<Outline>> {
        columns.iter().map(|column| Ok(Outline::of(&self.layout(column.row.number)?))).collect()
    }

    pub(crate) fn alignment(&self, columns: &[Column]) -> Result<Alignment> {
        Ok(Alignment::of(&self.outlines(columns)?))
    }

    /// The bytes of these images' distinct blocks.
    pub(crate) fn distinct_bytes(&self, columns: &[Column], census: &Census) -> Result<u64> {
        let short = columns.iter().filter_map(|column| self.short_block(&column.row).transpose());
        Ok(bytes_in(census.blocks()) - short.collect::<Result<BTreeMap<_, _>>>()?.values().sum::<u64>())
    }

    /// For each of an image's clusters, who has it, and its exact size in bytes.
    pub(crate) fn weighed_clusters(&mut self, row: &ImageRow) -> Result<Vec<(ImageSet, u64)>> {
        let short = self.short_block(row)?;
        let weigh = |Cluster { images, blocks }| {
            let short = short.filter(|(id, _)| blocks.ranges().any(|ids| ids.contains(&id.0)));
            (images, bytes_in(blocks.len()) - short.map_or(0, |(_, lacking)| lacking))
        };
        Ok(self
            .clusters_touching(&BlockSet::of(&self.layout(row.number)?))?
            .into_values()
            .map(weigh)
            .collect())
    }

    /// An image's last block, if that is short and has data, with the bytes that it lacks of a whole one.
    fn short_block(&self, row: &ImageRow) -> Result<Option<(BlockId, u64)>> {
        let lacking = row.data.next_multiple_of(BLOCK as u64) - row.data;
        if lacking == 0 {
            return Ok(None);
        }
        Ok(self
            .layout(row.number)?
            .iter()
            .next_back()
            .map(|run| (run.from.advanced(run.distinct() - 1), lacking)))
    }
}
