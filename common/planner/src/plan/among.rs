//! Plans with no catalog, from the layouts of one image and of a destination's holders.

use blockferry_model::{
    block::{Fingerprint, Position},
    failure::Result,
    ids::ImageId,
    runs::Run,
};
use rustc_hash::FxHashMap;

use super::{Layouts, Shelf, Situation, Steps, plan};
use crate::matrix::{BlockId, ClusterNumber, ImageNumber, ImageSet, Layout, clusterize, ids_of, own_cluster};

pub struct Holder {
    pub image: ImageId,
    /// It may leave blocks out.
    pub layout: Layout,
    /// The source has it too, so its blocks can be references.
    pub is_at_source: bool,
}

impl Layouts for Vec<Holder> {
    fn load(&mut self, image: ImageNumber) -> Result<(ImageId, Layout)> {
        let holder = &self[image.0 as usize];
        Ok((holder.image, holder.layout.clone()))
    }
}

/// There is one source, and it holds the image. So the steps have one part, unless the layout is empty.
pub fn plan_among(image: ImageId, layout: &Layout, mut holders: Vec<Holder>) -> Result<Steps> {
    let (number, mut next) = (ImageNumber(holders.len() as u32), ClusterNumber::default());
    let mut clusters = own_cluster(number, layout.iter().map(ids_of).collect(), &mut next).clusters;
    let (mut here, mut source) = (Shelf::default(), ImageSet::from([number.0]));
    for (index, holder) in (0..).zip(&holders) {
        let mut ids = holder.layout.iter().map(ids_of).collect();
        clusters = clusterize(ImageNumber(index), &mut ids, &clusters, &mut next).clusters;
        here.sound.insert(index);
        source.extend(holder.is_at_source.then_some(index));
    }
    let clusters = Vec::from_iter(clusters.into_values());
    plan(
        &Situation { image: (number, image), layout, clusters: &clusters, here: &here, sources: &[source] },
        &mut holders,
    )
}

/// Gives blocks their ids, by the first 8 bytes of their fingerprints.
#[derive(Default)]
pub struct Numbering(FxHashMap<u64, BlockId>);

impl Numbering {
    pub fn key(fingerprint: &Fingerprint) -> u64 {
        u64::from_be_bytes(std::array::from_fn(|index| fingerprint.0[index]))
    }

    /// Adds a block after all others of a layout.
    pub fn add(&mut self, layout: &mut Layout, at: Position, key: u64) {
        let next = BlockId(self.0.len() as u64);
        layout.push(Run::new(at.extent(1), *self.0.entry(key).or_insert(next)));
    }

    /// The same, but only one that has an id already.
    pub fn add_if_known(&self, layout: &mut Layout, at: Position, key: u64) {
        self.0.get(&key).into_iter().for_each(|&id| layout.push(Run::new(at.extent(1), id)));
    }
}
