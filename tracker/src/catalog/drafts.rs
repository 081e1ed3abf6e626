//! The images whose manifests are only drafts. See "Drafts" in `docs/design.md`.

use std::collections::BTreeMap;

use blockferry_model::{
    failure::Result,
    ids::{ImageId, LibraryId},
    manifest::{Child, Root},
};

use super::{
    rows::{Draft, Drafts, Transfer},
    transaction::Transaction,
};

/// With so many, pushes announce in full.
pub(super) const MOST_DRAFTS: usize = 1024;

/// What may be done about a library's wish to draft an image.
pub(super) enum Room {
    Free,
    /// It has made one before, which still serves.
    Own,
    Taken,
}

pub(super) fn all(txn: &mut Transaction) -> Result<BTreeMap<ImageId, Draft>> {
    Ok(txn.get::<Drafts>(&())?.unwrap_or_default().0)
}

/// Gives the draft that was there.
pub(super) fn set(txn: &mut Transaction, image: ImageId, draft: Option<Draft>) -> Result<Option<Draft>> {
    let mut drafts = all(txn)?;
    let before = drafts.remove(&image);
    if before.is_some() || draft.is_some() {
        drafts.extend(draft.map(|draft| (image, draft)));
        if drafts.is_empty() { txn.delete::<Drafts>(&()) } else { txn.put(&(), &Drafts(drafts)) }
    }
    Ok(before)
}

/// A library is never told to make do with another's draft, and cannot change one under a running transfer.
pub(super) fn room(txn: &mut Transaction, image: ImageId, library: LibraryId) -> Result<Room> {
    let drafts = all(txn)?;
    Ok(match drafts.get(&image) {
        None if drafts.len() < MOST_DRAFTS => Room::Free,
        None | Some(Draft { awaited_until: Some(_), .. }) => Room::Taken,
        Some(draft) if draft.author == library => Room::Own,
        Some(_) => {
            let uses = |(_, transfer): &(_, Transfer)| transfer.is_running() && transfer.order.image == image;
            if txn.all()?.iter().any(uses) { Room::Taken } else { Room::Free }
        }
    })
}

/// An image's root, with its top branch named as it is stored.
pub(super) fn stored_root(root: Root, draft: Option<&Draft>) -> Root {
    Root { top: root.top.map(|top| Child { name: draft.map_or(top.name, |draft| draft.top), ..top }), ..root }
}
