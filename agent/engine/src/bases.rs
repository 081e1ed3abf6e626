//! Opens what a source's frames and parcels may lean on. What cannot be opened costs only bytes.

use std::sync::Arc;

use blockferry_codec::Sequence;
use blockferry_library::Lender;
use blockferry_model::{
    block::{Blocks, Extent},
    delivery::{Effort, Level, Order},
    failure::Result,
    plan::{Plan, Source},
    runs::Runs,
};

use crate::{
    assembly::Assembly,
    supply::{Bases, WholeImages, sequence},
};

pub(crate) fn open(
    lender: &Lender,
    plan: &Plan,
    source: &Source,
    order: Order,
    assembly: Arc<Assembly>,
) -> Bases {
    let gather =
        |runs: &Runs| Some(runs).filter(|runs| !runs.is_empty()).and_then(|runs| lender.gather(runs).ok());
    let references =
        gather(&plan.local_references(source)).map(|here| (source.references.clone(), sequence(here)));

    // A parcel speaks of positions in the image, so its source must have the blocks at those.
    let is_in_place = source
        .sends
        .iter()
        .all(|run| run.from.file == plan.image && run.from.position == run.at && !run.repeats);
    let takes_parcels = is_in_place && order.effort != Effort::Fast && order.compression != Some(Level(0));
    let whole = takes_parcels.then(|| {
        let others = references.iter().flat_map(|(listed, _)| listed.images_beside(plan.image)).skip(1);
        let others = others.map(|image| Ok(Arc::new(lender.open([image])?.whole(image)?) as Arc<dyn Blocks>));
        let images = [Ok(Arc::new(SoFar(assembly)) as Arc<dyn Blocks>)].into_iter().chain(others);
        let images = images.map(|image: Result<_>| Some(Sequence::new(image.ok()?, Extent::ALL.blocks)));
        Some(WholeImages { images: images.collect::<Option<_>>()?, effort: order.effort })
    });
    Bases { references, dropped: gather(&source.dropped).map(sequence), whole: whole.flatten() }
}

/// The image that is being made, unchecked. What has not arrived reads as zeros.
struct SoFar(Arc<Assembly>);

impl Blocks for SoFar {
    fn read(&self, extent: Extent, buffer: &mut [u8]) -> Result<()> {
        self.0.ingredients.read_so_far(&self.0.target, extent, buffer)
    }
}
