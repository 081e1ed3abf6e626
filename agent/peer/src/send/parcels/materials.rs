//! The images that a request for parcels is answered from.

use std::sync::Arc;

use blockferry_codec::{ImageIndex, Pulse, Sequence};
use blockferry_library::{Gathered, Holders, Lender, manifest::Manifests};
use blockferry_model::{
    block::{Blocks, Extent, Position, blocks_in},
    failure::{Result, ensure},
    ids::ImageId,
    runs::{Place, Runs},
};
use rangemap::RangeSet;

use crate::send::frames::confirm_read;

pub(in crate::send) struct Materials {
    /// The one that is sent, and then those of the references.
    pub(super) ids: Vec<ImageId>,
    /// One that cannot be opened is empty, which costs only bytes.
    pub(super) images: Vec<Sequence>,
    pub(super) likely: Runs<Place<ImageIndex>>,
    pub(super) wanted: RangeSet<Position>,
    pub(super) pulse: Arc<Pulse>,
    pub(in crate::send) holders: Vec<Holders>,
    own: Gathered,
}

impl Materials {
    pub(in crate::send) fn open(
        lender: &Lender,
        manifests: &Manifests,
        wanted: &Runs,
        references: &Runs,
    ) -> Result<Self> {
        let image = Vec::from_iter(wanted.files());
        ensure(image.len() == 1 && wanted.iter().all(|run| !run.repeats), "parcels are of one image")?;
        let (ids, pulse) = (references.images_beside(image[0]), Arc::<Pulse>::default());
        let open = |&id: &ImageId| {
            let whole = lender.open_for_sending([id])?.whole(id)?;
            let blocks = blocks_in(manifests.open(id)?.root().size);
            Result::<_>::Ok((
                Sequence::new(Arc::new(Watched(whole.clone(), pulse.clone())), blocks),
                whole.into_inner(),
            ))
        };
        let (first, own) = open(&ids[0])?;
        let (images, wholes): (Vec<_>, Vec<_>) = [(first, own.clone())]
            .into_iter()
            .chain(ids[1..].iter().map(|id| open(id).unwrap_or_default()))
            .unzip();

        let mut likely = Runs::default();
        for run in references.iter() {
            let index = ids.iter().position(|&id| id == run.from.file).unwrap_or_default();
            if let Some(extent) = run.from.position.extent(run.distinct()).overlap(images[index].extent()) {
                likely.append(Place { file: index as ImageIndex, position: extent.start }, extent.blocks);
            }
        }
        let wanted =
            RangeSet::from_iter(wanted.iter().map(|run| run.from.position.extent(run.blocks).range()));
        ensure(
            wanted.last().is_some_and(|last| last.end <= images[0].extent().end()),
            "blocks past the image are wanted",
        )?;
        let holders = wholes.into_iter().map(|whole| whole.holders).collect();
        Ok(Self { ids, images, likely, wanted, pulse, holders, own })
    }

    /// Fails unless what has just been read for these places may be sent.
    pub(super) fn confirm_read(&self, places: &[Extent]) -> Result<()> {
        let hull = places.first().zip(places.last()).map(|(first, last)| (first.start..last.end()).into());
        confirm_read(&self.own, hull.unwrap_or_default())
    }
}

/// Each read shows that the work goes on, and none is made once it has been called off.
struct Watched<B>(B, Arc<Pulse>);

impl<B: Blocks> Blocks for Watched<B> {
    fn read(&self, extent: Extent, buffer: &mut [u8]) -> Result<()> {
        self.1.go_on().and_then(|()| self.0.read(extent, buffer))
    }

    fn prefetch(&self, extent: Extent) {
        self.0.prefetch(extent);
    }
}
