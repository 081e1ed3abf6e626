//! Finds which holders are at fault when a span fails, and takes their status.

use std::collections::BTreeMap;

use blockferry_model::{
    block::Position,
    failure::{Failure, Kind, Result},
    ids::ImageId,
    runs::{Place, Run},
};
use rangemap::RangeSet;

use crate::{
    checks::{Checks, Verdict},
    holders::Holders,
    records::{ImageFile, Stored},
};

/// What is wrong with one holder.
pub struct Blamed {
    /// The holder, if this has cost it its status.
    pub lost_status: Option<ImageId>,
    pub failure: Failure,
}

impl Checks {
    /// Checks the holders of these runs, and says what is wrong with each. Only one that differs loses its status.
    /// Where two blocks merely share a fingerprint, or a read failed just once, none is at fault.
    pub fn blame(&self, holders: &Holders, runs: Vec<Run<Place>>) -> Result<Vec<Blamed>> {
        let mut doubted = BTreeMap::<ImageId, RangeSet<Position>>::new();
        let mut doubt = |image, from: Position, blocks| {
            doubted.entry(image).or_default().insert(from.extent(blocks).range())
        };
        for run in runs {
            doubt(run.from.file, run.from.position, run.distinct());
            for part in holders.resolve([run])?.iter() {
                if let Stored::Image(image) = part.from.file {
                    doubt(image, part.from.position, part.distinct());
                }
            }
        }
        let (mut faults, site) = (Vec::new(), &self.directory.name().site);
        for (image, blocks) in doubted {
            match self.check_spans(holders, image, &blocks) {
                Verdict::Matches => {}
                Verdict::Differs(_) => faults.push(self.spoil(holders, image)?),
                Verdict::Unknown(failure) => {
                    let failure = failure.during(format!("image {image} could not be checked at {site}"));
                    faults.push(Blamed { lost_status: None, failure })
                }
            }
        }
        Ok(faults)
    }

    fn spoil(&self, holders: &Holders, image: ImageId) -> Result<Blamed> {
        let path = holders.path(Stored::Image(image)).filter(|_| holders.recipe_id(image).is_none());
        let marked = self.records.update(image, |record| {
            let read = |file: &&mut ImageFile| path == Some(&self.files.locate(file));
            record.files.iter_mut().filter(read).for_each(|file| file.spoiled = true);
            let staging =
                record.staging.iter_mut().filter(|staging| holders.recipe_id(image) == Some(staging.recipe));
            staging.for_each(|staging| staging.spoiled = true);
            Ok(())
        });
        let lost_status = marked.is_ok().then_some(image);
        let state = match marked {
            Ok(()) => "has lost its status",
            // It has been removed, or the library is read-only.
            Err(failure) if matches!(failure.kind, Kind::NotFound | Kind::Denied) => "is damaged",
            Err(failure) => return Err(failure),
        };
        let (what, site) = (
            path.map_or("its staged copy".into(), |path| path.display().to_string()),
            &self.directory.name().site,
        );
        let failure = Kind::Verification.because(format!(
            "image {image} {state} at {site}: {what} no longer matches its seals; push it there again"
        ));
        Ok(Blamed { lost_status, failure })
    }
}
