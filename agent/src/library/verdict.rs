//! The three answers that a check can give, and holding spans against their seals to get one.

use blockferry_model::{
    block::Position,
    failure::{Failure, Result},
    ids::ImageId,
    verified::{Miss, Reader},
};
use rangemap::RangeSet;
use rayon::prelude::*;

use super::{Cooked, Holders, Library};

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Verdict {
    Matches,
    /// With how. It is the only answer that takes anything away.
    Differs(String),
    /// The check could not be made.
    Unknown(Failure),
}

impl Library {
    /// Holds the spans of an image that touch `blocks` against their seals.
    pub(super) fn check_spans(
        &self,
        holders: &Holders,
        image: ImageId,
        blocks: &RangeSet<Position>,
    ) -> Verdict {
        let check = || -> Result<_> {
            let outline = self.manifest(image)?.outline()?;
            let spans: Vec<_> =
                outline.spans().iter().filter(|span| blocks.overlaps(&span.extent.range())).collect();
            let recipe = holders.recipe(image, spans.iter().map(|span| span.extent))?;
            let blocks = Cooked(holders, &recipe);
            let miss = spans.par_iter().find_map_any(|span| Reader::new(&outline, &blocks).span(span).err());
            Ok(match miss {
                None => Verdict::Matches,
                Some(Miss::Differs(_)) => Verdict::Differs("it no longer matches its seals".into()),
                Some(Miss::Unchecked(failure)) => Verdict::Unknown(failure),
            })
        };
        check().unwrap_or_else(Verdict::Unknown)
    }
}
