//! The rows of an image.

use std::collections::{BTreeMap, BTreeSet};

use blockferry_model::{
    block::Checksum,
    ids::{ImageId, LibraryId},
    image::Description,
    manifest::{Child, NodeName, Root},
    names::{ImageName, LabelKey, LabelValue},
    runs::Run,
    time::Timestamp,
};
use blockferry_planner::matrix::{BlockId, ImageNumber, ImageSet};

use super::{form::record, row::row};

#[derive(Clone)]
pub(crate) struct ImageRow {
    pub(crate) number: ImageNumber,
    pub(crate) root: Root,
    /// The bytes that are not zeros.
    pub(crate) data: u64,
    pub(crate) checksum: Checksum,
    pub(crate) description: Description,
    pub(crate) added: Timestamp,
    /// Those that hold it, soundly or not.
    pub(crate) libraries: BTreeSet<LibraryId>,
}
record!(ImageRow {
    number: ImageNumber,
    root: Root,
    data: u64,
    checksum: Checksum,
    description: Description,
    added: Timestamp,
    libraries: BTreeSet<LibraryId>,
});
record!(Root { size: u64, top: Option<Child> });
record!(Description { names: Vec<ImageName>, labels: BTreeMap<LabelKey, LabelValue> });
row!(ImageRow, Images, by ImageId);

/// What is kept of an image for as long as its manifest is only a draft.
#[derive(Clone)]
pub(crate) struct Draft {
    /// Where its top branch is stored.
    pub(crate) top: NodeName,
    pub(crate) author: LibraryId,
    pub(crate) made: Timestamp,
    /// If some blocks came without prefixes: the only images that it is truly compared with.
    pub(crate) basis: Option<ImageSet>,
    /// Set once a plan has needed the manifest in full. Plans wait for that until then.
    pub(crate) awaited_until: Option<Timestamp>,
}
record!(Draft {
    top: NodeName,
    author: LibraryId,
    made: Timestamp,
    basis: Option<ImageSet>,
    awaited_until: Option<Timestamp>,
});

/// They are few, and every sync and every plan asks for them, so they share a row.
#[derive(Default)]
pub(crate) struct Drafts(pub(crate) BTreeMap<ImageId, Draft>);
record!(Drafts(BTreeMap<ImageId, Draft>));
row!(Drafts, Meta, named "drafts");

/// The image that a column of the matrix stands for.
pub(crate) struct Numbered(pub(crate) ImageId);
record!(Numbered(ImageId));
row!(Numbered, ImageNumbers, by ImageNumber);

pub(crate) struct LayoutPart(pub(crate) Vec<Run<BlockId>>);
record!(LayoutPart(Vec<Run<BlockId>>));
row!(LayoutPart, Layouts, by(ImageNumber, u64));

/// It has a version of its own, so it is kept as it is encoded.
pub(crate) struct BootRow(pub(crate) Vec<u8>);
record!(BootRow(Vec<u8>));
row!(BootRow, Meta, under "boot ", by ImageNumber);
