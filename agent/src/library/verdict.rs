//! The three answers that a check can give, and holding spans against their seals to get one.

use blockferry_common::{
    block::Position,
    failure::{Failure, Result},
    ids::ImageId,
};
use rangemap::RangeSet;
use rayon::prelude::*;

use super::{Holders, Library};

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
                outline.spans.iter().filter(|span| blocks.overlaps(&span.extent.range())).collect();
            let recipe = holders.recipe(image, spans.iter().map(|span| span.extent))?;
            let not_matching =
                spans.par_iter().find_map_any(|span| match holders.read_new(&recipe, span.extent) {
                    Ok(bytes) if span.holds(&bytes, outline.size) => None,
                    Ok(_) => Some(Verdict::Differs("it no longer matches its seals".into())),
                    Err(failure) => Some(Verdict::Unknown(failure)),
                });
            Ok(not_matching.unwrap_or(Verdict::Matches))
        };
        check().unwrap_or_else(Verdict::Unknown)
    }
}
