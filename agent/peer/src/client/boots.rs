//! The calls about boot orders. A tracker of the first release has none.

use blockferry_model::{
    boot::{BootOrder, KnownOrder},
    failure::Result,
    hello::ON_DEMAND,
    ids::ImageId,
};
use blockferry_proto::{GetBootOrderRequest, KeepBootOrderRequest, KnownBootOrder};

use super::{Tracker, needing};

impl Tracker {
    pub async fn boot_order(&self, image: ImageId) -> Result<Option<KnownOrder>> {
        let request = GetBootOrderRequest { image: image.to_string() };
        let KnownBootOrder { order, own } =
            self.calls().get_boot_order(request).await.map_err(needing(ON_DEMAND))?.into_inner();
        order.map(|order| Ok(KnownOrder { order: BootOrder::decode(&order)?, is_own: own })).transpose()
    }

    pub async fn keep_boot_order(&self, image: ImageId, order: &BootOrder) -> Result<()> {
        let request = KeepBootOrderRequest { image: image.to_string(), order: order.encode() };
        self.calls().keep_boot_order(request).await.map(drop).map_err(needing(ON_DEMAND))
    }
}
