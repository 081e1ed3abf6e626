//! Saves staged images from holders that have lost their status, where the damage is not in their spans.

use std::collections::BTreeSet;

use blockferry_common::{
    block::{Extent, Position, bytes_in},
    failure::Result,
    ids::ImageId,
    runs::{Place, Run},
};
use rangemap::RangeSet;

use super::{Holders, Library, Purpose, Stored};

impl Library {
    /// Copies what a staged image reads from such holders into a cluster image, which makes it sound again.
    /// If a holder has vanished or a span fails its seal, the image stays as it is.
    pub(crate) fn detach(&self, image: ImageId) -> Result<()> {
        self.clear_suspicion(image)?;
        let doubted = self.doubted_needs(image)?;
        if doubted.is_empty() {
            return Ok(());
        }
        let (removal, mut holders) = (self.lock_shared(Purpose::Removal)?, Holders::default());
        let opened = holders.add(self, image, &removal);
        let Some(recipe) = opened.ok().and_then(|()| holders.staged_recipe(image)) else { return Ok(()) };
        let (moving, staying): (Vec<Run<_>>, _) =
            recipe.iter().partition(|run| doubted.contains(&run.from.file));
        let read: RangeSet<Position> = moving.iter().map(|run| run.extent().range()).collect();
        let kept: RangeSet<Position> =
            moving.iter().map(|run| run.at.extent(run.distinct()).range()).collect();
        self.ensure_room(bytes_in(moving.iter().map(Run::distinct).sum()))?;

        let (outline, target) = (self.manifest(image)?.outline()?, self.new_cluster_image(&kept, &removal)?);
        for span in outline.spans.iter().filter(|span| read.overlaps(&span.extent.range())) {
            let bytes = holders.read_new(&recipe, span.extent).ok();
            let Some(bytes) = bytes.filter(|bytes| span.holds(bytes, outline.size)) else { return Ok(()) };
            for range in kept.overlapping(span.extent.range()) {
                let part = Extent::from(range.start.max(span.extent.start)..range.end.min(span.extent.end()));
                target.write(part.start, &bytes[part.in_buffer(span.extent.start)])?;
            }
        }
        let moved = moving
            .iter()
            .flat_map(|run| target.stored_runs(&run.with_origin(Place { file: image, position: run.at })));
        self.restage(image, &holders, &target, &staying.into_iter().chain(moved).collect())
    }

    /// Does that for every image that is staged on `holder`.
    pub(crate) fn detach_from(&self, holder: ImageId) -> Result<()> {
        let records = self.inventory()?.records.into_iter();
        records
            .filter(|(_, record)| record.needs(Stored::Image(holder)))
            .try_for_each(|(image, _)| self.detach(image))
    }

    /// The images that keep a staged one from being sound.
    fn doubted_needs(&self, image: ImageId) -> Result<BTreeSet<Stored>> {
        let staged = self.record(image)?.filter(|record| self.sound_file(record).is_none());
        let staging = staged.and_then(|record| record.staging).filter(|staging| !staging.spoiled);
        let mut doubted = BTreeSet::new();
        for needed in staging.into_iter().flat_map(|staging| staging.needs) {
            if let Stored::Image(holder) = needed
                && self.record(holder)?.is_none_or(|record| self.sound_file(&record).is_none())
            {
                doubted.insert(needed);
            }
        }
        Ok(doubted)
    }
}
