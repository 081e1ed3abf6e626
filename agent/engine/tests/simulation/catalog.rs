//! What a tracker would know: every release, and the real matrix over them.

use std::sync::Arc;

use blockferry_model::{
    block::{Extent, Position},
    failure::Result,
    holding::Holdings,
    ids::ImageId,
    runs::{Run, Runs},
};
use blockferry_planner::{
    matrix::{
        BlockId, Cluster, ClusterNumber, Clusters, ImageNumber, Layout, clusterize, ids_of, own_cluster,
    },
    plan::{Layouts, Shelf},
};

use crate::release::{Content, Release};

#[derive(Clone, Default)]
pub(crate) struct Catalog {
    /// By number.
    pub(crate) releases: Vec<Arc<Release>>,
    matrix: Clusters,
    next_cluster: ClusterNumber,
}

impl Catalog {
    pub(crate) fn add(&mut self, content: Content) -> Arc<Release> {
        let (number, release) = (ImageNumber(self.releases.len() as u32), Arc::new(Release::of(content)));
        self.releases.push(release.clone());
        let mut left = self.layout(number).iter().map(ids_of).collect();
        self.matrix = clusterize(number, &mut left, &self.matrix, &mut self.next_cluster).clusters;
        self.matrix.extend(own_cluster(number, left, &mut self.next_cluster).clusters);
        release
    }

    pub(crate) fn number(&self, image: ImageId) -> ImageNumber {
        ImageNumber(self.releases.iter().position(|release| release.id == image).unwrap() as u32)
    }

    pub(crate) fn release(&self, image: ImageId) -> &Arc<Release> {
        &self.releases[self.number(image).0 as usize]
    }

    pub(crate) fn layout(&self, number: ImageNumber) -> Layout {
        let blocks = self.releases[number.0 as usize].content.iter().zip(0..);
        blocks
            .filter_map(|(block, at)| Some(Run::new(Position(at).extent(1), BlockId(block.as_ref()?.id))))
            .collect()
    }

    pub(crate) fn clusters(&self, number: ImageNumber) -> Vec<Cluster> {
        self.matrix.values().filter(|cluster| cluster.images.contains(number.0)).cloned().collect()
    }

    pub(crate) fn shelf(&self, holdings: &Holdings, unusable: &[ImageId]) -> Shelf {
        let mut shelf = Shelf::default();
        for (&image, holding) in holdings.iter().filter(|(image, _)| !unusable.contains(image)) {
            if holding.is_sound() { &mut shelf.sound } else { &mut shelf.suspect }
                .insert(self.number(image).0);
        }
        shelf
    }

    /// Each block that `runs` has in `extent`, as its release and its place there.
    pub(crate) fn places(&self, runs: &Runs, extent: Extent) -> Vec<(&Release, Extent)> {
        let mut places = Vec::new();
        for run in runs.within(extent) {
            let place = |index| (run.from.position + if run.repeats { 0 } else { index }).extent(1);
            places.extend((0..run.blocks).map(|index| (&**self.release(run.from.file), place(index))));
        }
        places
    }

    pub(crate) fn read(&self, runs: &Runs, extent: Extent) -> Vec<u8> {
        Vec::from_iter(self.places(runs, extent).into_iter().map(|(release, block)| release.blocks(block)))
            .concat()
    }
}

impl Layouts for &Catalog {
    fn load(&mut self, image: ImageNumber) -> Result<(ImageId, Layout)> {
        Ok((self.releases[image.0 as usize].id, self.layout(image)))
    }
}
