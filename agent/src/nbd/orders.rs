//! Finds the boot order for an export, and keeps a better one. Both are only worth trying.

use std::{pin::pin, sync::Arc, time::Duration};

use blockferry_depot::Depot;
use blockferry_host::task::Blocking;
use blockferry_library::Boots;
use blockferry_model::{
    boot::{BootOrder, KnownOrder},
    failure::Result,
    ids::ImageId,
    manifest::Outline,
};
use blockferry_peer::client::Tracker;
use tokio::time::timeout;

use super::{Served, recorder::Recorder};

const ASK_FOR: Duration = Duration::from_secs(20);
const LOOK_EVERY: Duration = Duration::from_secs(1);
/// A client that has read fewer has only looked at the disk.
const LEAST_SPANS: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(crate) enum BootPolicy {
    /// Fetch ahead by the best that is known, and keep a longer one
    Auto,
    /// Use none, and keep this boot's in place of any other
    Record,
    /// Use none, and keep none
    Ignore,
}

#[derive(Clone)]
pub(crate) struct BootOrders {
    pub(crate) boots: Arc<Boots>,
    pub(crate) tracker: Option<Tracker>,
    pub(crate) depots: Vec<Depot>,
    pub(crate) policy: BootPolicy,
}

impl BootOrders {
    /// Has the image fetched ahead, and records its boots until it is `stopped`.
    pub(crate) async fn tend(&self, served: &Served, stopped: impl Future<Output = ()>) {
        let (mut stopped, outline) = (pin!(stopped), async { served.view().await.outline().clone() });
        let (known, outline) = tokio::select! {
            found = self.find(served.image, outline) => found,
            () = &mut stopped => return,
        };
        if let Some((line, known)) = served.line.as_ref().zip(known.as_ref()) {
            let (view, spans) = (served.view().await, known.order.fit(&outline));
            let awaited =
                spans.into_iter().map(|span| outline.spans()[span].extent).filter(|&span| view.awaits(span));
            tracing::info!(spans = known.order.spans(), own = known.is_own, "there is a boot order");
            line.foresight.send_modify(|foresight| foresight.follow(awaited.collect()));
        }
        self.record(&served.recorder, &outline, known, stopped).await;
    }

    /// The image's own comes before a related one's, and the library's before any other.
    pub(super) async fn find(
        &self,
        image: ImageId,
        outline: impl Future<Output = Arc<Outline>>,
    ) -> (Option<KnownOrder>, Arc<Outline>) {
        if self.policy != BootPolicy::Auto {
            return (None, outline.await);
        }
        let own = self.boots.blocking(move |boots| boots.of(image)).await.unwrap_or_default();
        let known = match own {
            Some(order) => Some(KnownOrder { order, is_own: true }),
            None => timeout(ASK_FOR, self.ask(image)).await.unwrap_or(Ok(None)).unwrap_or_else(|failure| {
                tracing::info!("there is no boot order: {failure}");
                None
            }),
        };
        let outline = outline.await;
        if known.is_some() {
            return (known, outline);
        }
        let of = outline.clone();
        let nearest = self.boots.blocking(move |boots| Ok(boots.nearest(&of))).await.unwrap_or_default();
        (nearest.map(|order| KnownOrder { order, is_own: false }), outline)
    }

    async fn ask(&self, image: ImageId) -> Result<Option<KnownOrder>> {
        for depot in &self.depots {
            if let Ok(Some(entry)) = depot.entry(image).await {
                return depot.boot_order(&entry).await;
            }
        }
        let Some(tracker) = &self.tracker else { return Ok(None) };
        tracker.boot_order(image).await
    }

    /// A guest that was stopped early must not spoil a good order, so only a longer one replaces that.
    pub(super) async fn record(
        &self,
        recorder: &Recorder,
        outline: &Outline,
        known: Option<KnownOrder>,
        stopped: impl Future<Output = ()>,
    ) {
        if self.policy == BootPolicy::Ignore {
            return stopped.await;
        }
        let least = known.map_or(
            0,
            |KnownOrder { order, is_own }| if is_own { order.spans() + 1 } else { order.spans() / 2 },
        );
        let (mut least, mut stopped, mut clients) =
            (least.max(LEAST_SPANS), pin!(stopped), recorder.clients.subscribe());
        loop {
            let is_last = tokio::select! {
                () = &mut stopped => true,
                _ = timeout(LOOK_EVERY, clients.changed()) => false,
            };
            if let Some(spans) = recorder.longest(least, is_last) {
                least = spans.len() + 1;
                self.keep(outline.image(), BootOrder::of(outline, &spans)).await;
            }
            if is_last {
                return;
            }
        }
    }

    async fn keep(&self, image: ImageId, order: BootOrder) {
        if let Some(tracker) = &self.tracker
            && let Ok(Err(failure)) = timeout(ASK_FOR, tracker.keep_boot_order(image, &order)).await
        {
            tracing::info!("the tracker does not keep the boot order: {failure}");
        }
        let spans = order.spans();
        match self.boots.blocking(move |boots| boots.keep(image, &order)).await {
            Ok(()) => tracing::info!(%image, spans, "kept a boot order"),
            Err(failure) => tracing::info!("cannot keep the boot order: {failure}"),
        }
    }
}
