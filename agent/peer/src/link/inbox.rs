//! Hands links that sources dial to the transfers that expect them.

use std::{collections::HashMap, sync::Arc};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::{DestinationEnd, LinkName};

#[derive(Default)]
pub(crate) struct Inbox {
    links: Mutex<HashMap<LinkName, DestinationEnd>>,
    arrived: Notify,
}

impl Inbox {
    /// The link waits for as long as its transfer runs, since one that is only for repairs is wanted last.
    pub(crate) fn put(self: Arc<Self>, name: LinkName, link: DestinationEnd) {
        let grant = link.grant.clone();
        self.links.lock().insert(name, link);
        self.arrived.notify_waiters();
        tokio::spawn(async move {
            grant.withdrawn().await;
            self.links.lock().remove(&name);
        });
    }

    pub(crate) async fn take(&self, name: LinkName) -> DestinationEnd {
        loop {
            let arrived = self.arrived.notified();
            if let Some(link) = self.links.lock().remove(&name) {
                return link;
            }
            arrived.await;
        }
    }
}
