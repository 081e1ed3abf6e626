//! Saves staged images from holders that have lost their status, where the damage is not in their spans.

use std::collections::BTreeSet;

use blockferry_model::{
    block::{Position, bytes_in},
    failure::{Kind, Result},
    ids::ImageId,
    runs::{Place, Run},
    verified::{Miss, Reader},
};
use rangemap::RangeSet;

use crate::{
    checks::Checks,
    directory::Folder,
    holders::{Gathered, Holders},
    locks::Purpose,
    records::Stored,
};

impl Checks {
    /// Copies what a staged image reads from such holders into a cluster image, which makes it sound again.
    /// If a holder has vanished or a span fails its seal, the image stays as it is. One that cannot be read is an
    /// error, since the caller may be about to delete it.
    pub fn detach(&self, image: ImageId) -> Result<()> {
        self.clear_suspicion(image)?;
        let doubted = self.doubted_needs(image)?;
        if doubted.is_empty() {
            return Ok(());
        }
        let (removal, mut holders) = (self.locks.shared(Purpose::Removal)?, Holders::default());
        match self.lender.add(&mut holders, image, &removal) {
            Err(failure) if matches!(failure.kind, Kind::NotFound | Kind::Verification | Kind::Usage) => {}
            opened => opened?,
        }
        let Some(recipe) = holders.staged_recipe(image) else { return Ok(()) };
        let (moving, staying): (Vec<Run<_>>, _) =
            recipe.iter().partition(|run| doubted.contains(&run.from.file));
        let read: RangeSet<Position> = moving.iter().map(|run| run.extent().range()).collect();
        let kept: RangeSet<Position> =
            moving.iter().map(|run| run.at.extent(run.distinct()).range()).collect();
        self.directory.ensure_room(
            &self.directory.folder(Folder::Clusters),
            bytes_in(moving.iter().map(Run::distinct).sum()),
        )?;

        let (outline, target) =
            (self.manifests.open(image)?.outline()?, self.partials.new_cluster_image(&kept, &removal)?);
        let gathered = Gathered { holders: holders.clone(), recipe: recipe.clone() };
        for span in outline.spans().iter().filter(|span| read.overlaps(&span.extent.range())) {
            let bytes = match Reader::new(&outline, &gathered).span(span) {
                Ok(bytes) => bytes,
                Err(Miss::Unchecked(failure)) if failure.kind != Kind::Verification => return Err(failure),
                _ => return Ok(()),
            };
            for part in kept
                .overlapping(span.extent.range())
                .filter_map(|range| span.extent.overlap(range.clone().into()))
            {
                target.write(part.start, &bytes[part.in_buffer(span.extent.start)])?;
            }
        }
        let moved = moving
            .iter()
            .flat_map(|run| target.stored_runs(&run.with_origin(Place { file: image, position: run.at })));
        self.publication.restage(image, &holders, &target, &staying.into_iter().chain(moved).collect())
    }

    /// Detaches every image that is staged on `holder`, and is not `leaving` with it.
    pub fn detach_from(&self, holder: ImageId, leaving: &BTreeSet<ImageId>) -> Result<()> {
        let records = self.records.inventory()?.records.into_iter();
        records
            .filter(|(image, record)| record.needs(Stored::Image(holder)) && !leaving.contains(image))
            .try_for_each(|(image, _)| self.detach(image))
    }

    /// The images that keep a staged one from being sound.
    fn doubted_needs(&self, image: ImageId) -> Result<BTreeSet<Stored>> {
        let staged = self.records.get(image)?.filter(|record| self.files.sound_file(record).is_none());
        let staging = staged.and_then(|record| record.staging).filter(|staging| !staging.spoiled);
        let mut doubted = BTreeSet::new();
        for needed in staging.into_iter().flat_map(|staging| staging.needs) {
            if let Stored::Image(holder) = needed
                && !self.records.is_available(holder)
            {
                doubted.insert(needed);
            }
        }
        Ok(doubted)
    }
}
