//! One site's agent: a library, and its ways to the tracker and to other agents.

use std::{num::NonZero, sync::Arc};

use blockferry_common::{
    metrics::Transfers,
    net::{Dialer, Meter},
};
use blockferry_host::task::blocking;
use blockferry_model::{
    delivery::{Destination, Route},
    failure::{Kind, Result},
};

use crate::{
    client::Tracker,
    hook::Hook,
    library::Library,
    link::Inbox,
    queue::{DEFAULT_AT_ONCE, Queue},
};

/// One site supplies many, and a request that waits too long is given up by its destination.
const SENT_FOR_EACH_RECEIVED: NonZero<u16> = NonZero::new(4).expect("it is not zero");

#[derive(Clone)]
pub struct Agent {
    pub(crate) library: Arc<Library>,
    pub(crate) dialer: Dialer,
    pub(crate) tracker: Tracker,
    /// Counts this process's connection to the tracker, and the links that it supplies of its own accord.
    pub(crate) meter: Meter,
    /// Where links that sources dial wait for their transfer. Only an agent that listens has one.
    pub(crate) inbox: Option<Arc<Inbox>>,
    pub(crate) hook: Option<Hook>,
    /// Those that it has received.
    pub(crate) transfers: Transfers,
    pub(crate) receiving: Arc<Queue>,
    /// Requests for blocks.
    pub(crate) sending: Arc<Queue>,
}

impl Agent {
    pub fn new(library: Library, dialer: Dialer) -> Self {
        let meter = Meter::default();
        let tracker = Tracker::connect(&dialer, &meter);
        Self::connected(library, dialer, tracker, meter)
    }

    /// One that shares a connection to the tracker, which `meter` counts.
    pub(crate) fn connected(library: Library, dialer: Dialer, tracker: Tracker, meter: Meter) -> Self {
        Self {
            library: library.into(),
            dialer,
            tracker,
            meter,
            inbox: None,
            hook: None,
            transfers: Transfers::default(),
            receiving: Queue::new(DEFAULT_AT_ONCE).into(),
            sending: Queue::new(DEFAULT_AT_ONCE.saturating_mul(SENT_FOR_EACH_RECEIVED)).into(),
        }
    }

    pub(crate) fn receiving_at_once(self, transfers: NonZero<u16>) -> Self {
        let requests = transfers.saturating_mul(SENT_FOR_EACH_RECEIVED);
        Self { receiving: Queue::new(transfers).into(), sending: Queue::new(requests).into(), ..self }
    }

    /// Works on the library, off the runtime's threads.
    pub(crate) fn with_library<T: Send + 'static, F>(
        &self,
        work: F,
    ) -> impl Future<Output = Result<T>> + use<T, F>
    where
        F: FnOnce(&Library) -> Result<T> + Send + 'static,
    {
        let library = self.library.clone();
        blocking(move || work(&library))
    }

    pub(crate) async fn sync(&self) -> Result<u64> {
        self.tracker.sync(&self.library).await
    }

    /// Reports a change that was made without the tracker. If that is away or full, the answer is false, and
    /// the next sync tells it.
    pub(crate) async fn tell_tracker(&self) -> Result<bool> {
        match self.sync().await {
            Err(failure) if matches!(failure.kind, Kind::Interrupted | Kind::NoSpace) => {
                tracing::warn!("the tracker will be told later: {failure}");
                Ok(false)
            }
            synced => synced.map(|_| true),
        }
    }

    pub(crate) fn route_here(&self) -> Route {
        Route { caller: Some(self.library.name().clone()), destination: Destination::Caller }
    }
}
