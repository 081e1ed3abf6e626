//! Chooses the boot order that goes with a published image.

use blockferry_host::task::Blocking;
use blockferry_model::{failure::Result, ids::ImageId};

use super::Publisher;
use crate::format::{Boot, Object};

impl Publisher<'_> {
    /// The library's of this very image, or the one that is `there`, or else an earlier release's.
    pub(super) async fn boot(&self, there: Option<Boot>) -> Result<Option<Boot>> {
        if let Some(order) = self.store_order_of(self.image).await? {
            return Ok(Some(Boot { order, own: true }));
        }
        if there.is_some_and(|boot| boot.own) {
            return Ok(there);
        }
        for &earlier in self.earlier {
            let order = match self.store_order_of(earlier).await? {
                None => {
                    self.depot.entry(earlier).await.ok().flatten().and_then(|entry| Some(entry.boot?.order))
                }
                stored => stored,
            };
            if let Some(order) = order
                && self.depot.has_all([order]).await?
            {
                return Ok(Some(Boot { order, own: false }));
            }
        }
        Ok(there)
    }

    async fn store_order_of(&self, image: ImageId) -> Result<Option<Object>> {
        let Ok(Some(order)) = self.library.boots.blocking(move |boots| boots.of(image)).await else {
            return Ok(None);
        };
        let bytes = order.encode();
        let object = Object::of(&bytes);
        self.depot.store(object, bytes).await.map(|()| Some(object))
    }
}
