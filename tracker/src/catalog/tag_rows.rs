//! The rows of tags, their histories and their revision, as every kind of move reads and writes them.

use blockferry_model::{
    failure::{Failure, Kind, Result},
    ids::ImageId,
    names::TagName,
    tag::TagMove,
};

use super::{
    notices::JOBS,
    rows::{DeletedTag, TagRow, TagsRevision},
    transaction::Transaction,
};

/// How many of a tag's latest requests are recognised when they come again.
const REMEMBERED: usize = 16;

pub(crate) fn revision(txn: &mut Transaction) -> Result<u64> {
    Ok(txn.get::<TagsRevision>(&())?.unwrap_or_default().0)
}

/// Has the daemons look at the tags, and gives the new revision.
pub(super) fn announce(txn: &mut Transaction) -> Result<u64> {
    let revision = revision(txn)? + 1;
    txn.put(&(), &TagsRevision(revision));
    txn.notify(JOBS);
    Ok(revision)
}

pub(super) fn unknown(tag: &TagName) -> Failure {
    Kind::NotFound.because(format!("there is no tag {tag}"))
}

/// Oldest first.
pub(super) fn history(txn: &mut Transaction, tag: &TagName) -> Result<Vec<TagMove>> {
    Ok(txn.all_under::<TagMove>(tag)?.into_iter().map(|(_, moved)| moved).collect())
}

/// A tag whose name has been used before goes on counting from there.
pub(super) fn row_or_new(
    txn: &mut Transaction,
    tag: &TagName,
    before: Option<TagRow>,
    image: ImageId,
) -> Result<TagRow> {
    if let Some(row) = before {
        return Ok(row);
    }
    let (set_at, moves, released) =
        txn.get::<DeletedTag>(tag)?.map(|gone| (gone.at, gone.moves, gone.released)).unwrap_or_default();
    txn.delete::<DeletedTag>(tag);
    Ok(TagRow {
        image,
        set_at,
        earlier: Vec::new(),
        moves,
        requests: Vec::new(),
        reaches: Vec::new(),
        released,
    })
}

/// Adds a move to the history.
pub(super) fn append(txn: &mut Transaction, row: &mut TagRow, moved: &TagMove, request: &str) {
    row.requests.insert(0, request.into());
    row.requests.truncate(REMEMBERED);
    txn.put(&(moved.tag.clone(), row.moves), moved);
    row.moves += 1;
}
