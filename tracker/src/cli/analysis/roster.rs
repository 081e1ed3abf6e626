//! The list of images that an answer's numbers refer to.

use blockferry_common::cli::table;
use blockferry_model::{
    block::bytes_in,
    failure::{Malformed, Result, ensure},
    units::size,
};
use blockferry_proto::{NamedImage, SharedBlocks};
use serde::Serialize;

use crate::analysis::labels::labels;

/// Up to this many images get a column each. With more, a row names this many of its cluster's.
const COLUMNS: usize = 8;
const NAMED: usize = 4;

pub(super) struct Roster {
    images: Vec<NamedImage>,
    pub(super) labels: Vec<String>,
}

#[derive(Serialize)]
pub(super) struct ClusterDocument<'a> {
    images: Vec<&'a str>,
    blocks: u64,
}

impl Roster {
    /// `places` are all those that will be looked up.
    pub(super) fn new<'a>(
        images: Vec<NamedImage>,
        places: impl IntoIterator<Item = &'a u32>,
    ) -> Result<Self, Malformed> {
        ensure(
            places.into_iter().all(|&place| (place as usize) < images.len()),
            "it refers to an image that it does not list",
        )?;
        Ok(Self { labels: labels(&images), images })
    }

    pub(super) fn id(&self, place: u32) -> &str {
        &self.images[place as usize].id
    }

    pub(super) fn name(&self, place: u32) -> Option<&str> {
        self.images[place as usize].name.as_deref()
    }

    pub(super) fn label(&self, place: u32) -> String {
        self.labels[place as usize].clone()
    }

    pub(super) fn cluster_documents(&self, clusters: &[SharedBlocks]) -> Vec<ClusterDocument<'_>> {
        let ids = |cluster: &SharedBlocks| cluster.images.iter().map(|&place| self.id(place)).collect();
        clusters
            .iter()
            .map(|cluster| ClusterDocument { images: ids(cluster), blocks: cluster.blocks })
            .collect()
    }

    pub(super) fn cluster_table(&self, clusters: &[SharedBlocks]) -> String {
        if self.images.len() <= COLUMNS {
            return self.grid(clusters);
        }
        let row = |SharedBlocks { images, blocks }: &SharedBlocks| {
            let named: Vec<_> = images.iter().take(NAMED).map(|&place| self.label(place)).collect();
            let names = match images.len() - named.len() {
                0 => named.join(", "),
                _ if images.len() == self.images.len() => "all".into(),
                more => format!("{} and {more} more", named.join(", ")),
            };
            vec![size(bytes_in(*blocks)), blocks.to_string(), images.len().to_string(), names]
        };
        table(&[">SIZE", ">BLOCKS", ">IMAGES", "SHARED BY"], clusters.iter().map(row))
    }

    fn grid(&self, clusters: &[SharedBlocks]) -> String {
        // A heading is set to the right by a mark, which a name may also begin with.
        let names = self.labels.iter().map(|label| format!(" {label}"));
        let row = |SharedBlocks { images, blocks }: &SharedBlocks| {
            let marks = (0..self.images.len() as u32)
                .map(|place| if images.contains(&place) { " x" } else { " ." }.into());
            [size(bytes_in(*blocks)), blocks.to_string()].into_iter().chain(marks).collect()
        };
        table(
            &[">SIZE".into(), ">BLOCKS".into()].into_iter().chain(names).collect::<Vec<_>>(),
            clusters.iter().map(row),
        )
    }
}
