//! Moves of tags that pushes will make once their images are in place. Until then no site prunes those images.

use std::{collections::BTreeMap, time::Duration};

use blockferry_model::{
    failure::{Kind, Result},
    ids::ImageId,
    names::TagName,
    time::Timestamp,
};
use serde::{Deserialize, Serialize};

use super::{Catalog, Transaction, row};

const LASTS: Duration = Duration::from_secs(60);
const MOST_PENDING: usize = 4096;

/// By tag and request: the image, and when the move lapses unless it is renewed.
#[derive(Default, Serialize, Deserialize)]
struct PendingMoves(BTreeMap<(TagName, String), (ImageId, Timestamp)>);
row!(PendingMoves, Meta, named "pending moves");

impl Catalog {
    /// Notes or renews a move that is to come. With no image, takes it back.
    pub(crate) fn set_pending_move(
        &self,
        tag: &TagName,
        request: &str,
        image: Option<ImageId>,
    ) -> Result<()> {
        self.write(|txn| {
            txn.volatile();
            txn.set_pending_move(tag, request, image)
        })
    }
}

impl Transaction<'_> {
    pub(super) fn set_pending_move(
        &mut self,
        tag: &TagName,
        request: &str,
        image: Option<ImageId>,
    ) -> Result<()> {
        let (PendingMoves(mut moves), key) =
            (self.get(&())?.unwrap_or_default(), (tag.clone(), request.into()));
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
            self.delete::<PendingMoves>(&())
        } else {
            self.put(&(), &PendingMoves(moves))
        }
        Ok(())
    }

    /// A tag that is about to name the image.
    pub(crate) fn awaited_by(&mut self, image: ImageId) -> Result<Option<TagName>> {
        let PendingMoves(moves) = self.get(&())?.unwrap_or_default();
        let mut pending = moves.into_iter().filter(|(_, (to, lapses))| *to == image && !lapses.has_passed());
        Ok(pending.next().map(|((tag, _), _)| tag))
    }
}
