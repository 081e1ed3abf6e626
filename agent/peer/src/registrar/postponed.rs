//! An announcement that waits until a transfer has been reported, so that the push does not wait for it.

use std::{collections::HashSet, sync::Arc};

use blockferry_common::net::Pacer;
use blockferry_model::ids::ImageId;
use parking_lot::Mutex;

use super::Registrar;

/// The images whose drafts a sync leaves alone.
pub(super) type Images = Arc<Mutex<HashSet<ImageId>>>;

/// If it is not made, or fails, a later sync makes up for it.
pub struct Postponed {
    registrar: Registrar,
    image: ImageId,
}

impl Registrar {
    pub fn postpone(&self, image: ImageId) -> Postponed {
        self.postponed.lock().insert(image);
        Postponed { registrar: self.clone(), image }
    }
}

impl Postponed {
    pub async fn make(self) {
        if let Err(failure) = self.registrar.announce(self.image, &Pacer::default()).await {
            tracing::info!("cannot announce the image in full yet: {failure}");
        }
    }
}

impl Drop for Postponed {
    fn drop(&mut self) {
        self.registrar.postponed.lock().remove(&self.image);
    }
}
