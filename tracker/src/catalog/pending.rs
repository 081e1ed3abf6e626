//! Moves of tags that pushes will make once their images are in place. Until then no site prunes those images.

use std::time::Duration;

use blockferry_model::{
    failure::{Kind, Result},
    ids::ImageId,
    names::TagName,
    release::Release,
    time::Timestamp,
};

use super::{
    handle::Catalog,
    move_requests::{self, TagRequest},
    rows::{PendingMove, PendingMoves, stored_size},
    transaction::Transaction,
};

const LASTS: Duration = Duration::from_secs(60);
const MOST_PENDING: usize = 4096;
const MOST_BYTES: u64 = 4 << 20;

/// Notes or renews a move that is to come, or takes it back.
pub(crate) fn note(catalog: &Catalog, request: &TagRequest, is_coming: bool) -> Result<()> {
    catalog.write(|txn| {
        txn.volatile();
        let image = request.image.filter(|_| is_coming);
        if let Some(image) = image {
            let before = txn.get(&request.tag)?;
            move_requests::check(txn, request, image, before.as_ref())?;
        }
        let coming =
            |image| PendingMove { image, lapses: Timestamp::now() + LASTS, release: request.release.clone() };
        set(txn, &request.tag, &request.id, image.map(coming))
    })
}

pub(super) fn set(
    txn: &mut Transaction,
    tag: &TagName,
    request: &str,
    coming: Option<PendingMove>,
) -> Result<()> {
    let (PendingMoves(mut moves), key) = (txn.get(&())?.unwrap_or_default(), (tag.clone(), request.into()));
    if moves.remove(&key).is_none() && coming.is_none() {
        return Ok(());
    }
    moves.retain(|_, pending| !pending.lapses.has_passed());
    if coming.is_some() && (moves.len() >= MOST_PENDING || stored_size(&moves) > MOST_BYTES) {
        return Err(
            Kind::Interrupted.because(format!("{} pushes are already waiting to move tags", moves.len()))
        );
    }
    moves.extend(coming.map(|coming| (key, coming)));
    if moves.is_empty() {
        txn.delete::<PendingMoves>(&())
    } else {
        txn.put(&(), &PendingMoves(moves))
    }
    Ok(())
}

/// The tags that pushes may soon have name the image, each with its release.
pub(crate) fn awaiting(txn: &mut Transaction, image: ImageId) -> Result<Vec<(TagName, Option<Release>)>> {
    let PendingMoves(moves) = txn.get(&())?.unwrap_or_default();
    let pending =
        moves.into_iter().filter(|(_, pending)| pending.image == image && !pending.lapses.has_passed());
    Ok(pending.map(|((tag, _), pending)| (tag, pending.release)).collect())
}
