//! Finds out whether images are still what their records say. Only a check that shows a difference takes anything away.

mod blame;
mod detach;
mod files;
mod staged;

use std::sync::Arc;

pub use blame::Blamed;
use blockferry_model::{
    block::Position,
    failure::{Failure, Result},
    ids::ImageId,
    verified::{Miss, Reader},
};
pub use files::Finding;
use rangemap::RangeSet;
use rayon::prelude::*;

use crate::{
    directory::Directory,
    holders::{Holders, Lender},
    locks::Locks,
    manifest::Manifests,
    partials::Partials,
    publication::Publication,
    records::{Files, Needs, Records},
};

#[derive(Clone, Debug, PartialEq)]
pub enum Verdict {
    Matches,
    /// With how. It is the only answer that takes anything away.
    Differs(String),
    /// The check could not be made.
    Unknown(Failure),
}

/// Reads images again, and acts on what it finds.
pub struct Checks {
    pub(crate) directory: Arc<Directory>,
    pub(crate) locks: Arc<Locks>,
    pub(crate) manifests: Arc<Manifests>,
    pub(crate) files: Arc<Files>,
    pub(crate) records: Arc<Records>,
    pub(crate) needs: Arc<Needs>,
    pub(crate) lender: Arc<Lender>,
    pub(crate) partials: Arc<Partials>,
    pub(crate) publication: Arc<Publication>,
}

impl Checks {
    /// Holds the spans of an image that touch `blocks` against their seals.
    pub(crate) fn check_spans(
        &self,
        holders: &Holders,
        image: ImageId,
        blocks: &RangeSet<Position>,
    ) -> Verdict {
        let check = || -> Result<_> {
            let outline = self.manifests.open(image)?.outline()?;
            let spans: Vec<_> =
                outline.spans().iter().filter(|span| blocks.overlaps(&span.extent.range())).collect();
            let blocks = holders.spans_of(image, spans.iter().copied())?;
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
