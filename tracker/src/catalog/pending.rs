//! Moves of tags that pushes will make once their images are in place. Until then no site prunes those images.

use std::time::Duration;

use blockferry_model::{
    failure::{Kind, Result},
    ids::ImageId,
    names::TagName,
    time::Timestamp,
};

use super::{handle::Catalog, rows::PendingMoves, transaction::Transaction};

const LASTS: Duration = Duration::from_secs(60);
const MOST_PENDING: usize = 4096;

/// Notes or renews a move that is to come. With no image, takes it back.
pub(crate) fn note(catalog: &Catalog, tag: &TagName, request: &str, image: Option<ImageId>) -> Result<()> {
    catalog.write(|txn| {
        txn.volatile();
        set(txn, tag, request, image)
    })
}

pub(super) fn set(txn: &mut Transaction, tag: &TagName, request: &str, image: Option<ImageId>) -> Result<()> {
    let (PendingMoves(mut moves), key) = (txn.get(&())?.unwrap_or_default(), (tag.clone(), request.into()));
    if moves.remove(&key).is_none() && image.is_none() {
        return Ok(());
    }
    moves.retain(|_, (_, lapses)| !lapses.has_passed());
    if moves.len() >= MOST_PENDING {
        return Err(
            Kind::Interrupted.because(format!("{MOST_PENDING} pushes are already waiting to move tags"))
        );
    }
    moves.extend(image.map(|image| (key, (image, Timestamp::now() + LASTS))));
    if moves.is_empty() {
        txn.delete::<PendingMoves>(&())
    } else {
        txn.put(&(), &PendingMoves(moves))
    }
    Ok(())
}

/// A tag that is about to name the image.
pub(crate) fn awaited_by(txn: &mut Transaction, image: ImageId) -> Result<Option<TagName>> {
    let PendingMoves(moves) = txn.get(&())?.unwrap_or_default();
    let mut pending = moves.into_iter().filter(|(_, (to, lapses))| *to == image && !lapses.has_passed());
    Ok(pending.next().map(|((tag, _), _)| tag))
}
