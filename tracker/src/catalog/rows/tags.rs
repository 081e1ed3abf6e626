//! The rows of tags and their moves.

use std::collections::BTreeMap;

use blockferry_model::{ids::ImageId, names::TagName, tag::TagMove, time::Timestamp};

use super::{form::record, row::row};

pub(crate) struct TagRow {
    pub(crate) image: ImageId,
    /// When it was last set, even to the image that it named. This never goes back.
    pub(crate) set_at: Timestamp,
    /// What it named before, latest last. A rollback takes one off.
    pub(crate) earlier: Vec<ImageId>,
    pub(crate) moves: u64,
    /// The requests that made the latest moves, latest first.
    pub(crate) requests: Vec<String>,
}
record!(TagRow { image: ImageId, set_at: Timestamp, earlier: Vec<ImageId>, moves: u64, requests: Vec<String> });
row!(TagRow, Tags, by TagName);

record!(TagMove { tag: TagName, from: Option<ImageId>, to: ImageId, by: String, at: Timestamp, rollback: bool });
row!(TagMove, TagMoves, by(TagName, u64));

/// Counts the times that any tag has been set.
#[derive(Default)]
pub(crate) struct TagsRevision(pub(crate) u64);
record!(TagsRevision(u64));
row!(TagsRevision, Meta, named "tags");

/// By tag and request: the image, and when the move lapses unless it is renewed.
#[derive(Default)]
pub(crate) struct PendingMoves(pub(crate) BTreeMap<(TagName, String), (ImageId, Timestamp)>);
record!(PendingMoves(BTreeMap<(TagName, String), (ImageId, Timestamp)>));
row!(PendingMoves, Meta, named "pending moves");
