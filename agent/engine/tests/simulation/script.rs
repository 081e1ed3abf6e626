//! How one run of one transfer is to go.

use std::{sync::Arc, time::Duration};

use blockferry_engine::{Engine, Priority, Transfer};
use blockferry_model::{
    block::{BLOCK, Extent, Position},
    delivery::{Order, Receipt},
    failure::Result,
};
use rand::{prelude::*, rngs::SmallRng};

use crate::{
    planner::Tracker,
    source::{Manner, Vice},
};

const VICES: [Vice; 8] = [
    Vice::Slow,
    Vice::Cut,
    Vice::Stall,
    Vice::StopsShort,
    Vice::Garbles,
    Vice::Overruns,
    Vice::Lies,
    Vice::LiesAgain,
];

pub(crate) struct Script {
    pub(crate) tracker: Tracker,
    stop_after: Option<Duration>,
    /// If there are any, the image comes in the background while these are read.
    reads: Vec<(Extent, Priority)>,
}

impl Script {
    pub(crate) fn draw(rng: &mut SmallRng, mut tracker: Tracker, with_faults: bool) -> Self {
        let catalog = tracker.catalog.clone();
        let release = catalog.release(tracker.image);
        tracker.gives_seals = rng.random_bool(0.15);
        let others = Vec::from_iter(
            catalog.releases.iter().map(|other| other.id).filter(|&other| other != release.id),
        );
        tracker.impostor = others.choose(rng).copied().filter(|_| with_faults && rng.random_bool(0.06));
        if tracker.impostor.is_some() {
            // Its blocks go to other positions.
            tracker.log.lock().kept.clear();
        }
        let stop_after =
            (with_faults && rng.random_bool(0.1)).then(|| Duration::from_millis(rng.random_range(0..150)));

        // The first source has the image. Each of the others has a part of what there is.
        let (all, number) = (catalog.releases.len() as u32, catalog.number(release.id).0);
        let manner = |rng: &mut SmallRng| Manner {
            vice: (with_faults && rng.random_bool(0.95))
                .then(|| (*VICES.choose(rng).unwrap(), rng.random_range(1..7))),
            frame_blocks: rng.random_range(1..3),
            patches: rng.random_bool(0.12),
            parcels: rng.random_bool(0.1),
        };
        let sources = (0..[1, 1, 2, 3][rng.random_range(0..4)]).map(|source| {
            (
                (0..all).filter(|&held| (source == 0 && held == number) || rng.random_bool(0.5)).collect(),
                manner(rng),
            )
        });
        tracker.sources = sources.collect();

        let (blocks, count) =
            (release.bytes.len().div_ceil(BLOCK) as u64, if rng.random_bool(0.2) { 3 } else { 0 });
        let read = |_| {
            let start = rng.random_range(0..blocks);
            let extent = Position(start).extent(rng.random_range(1..=8.min(blocks - start)));
            (extent, *[Priority::Background, Priority::Normal, Priority::Urgent].choose(rng).unwrap())
        };
        Self { tracker, stop_after, reads: (0..count).map(read).collect() }
    }

    /// None if it was stopped.
    pub(crate) async fn play(&self, engine: &Engine, order: Order) -> Option<Result<Receipt>> {
        let (transfer, release) =
            (Transfer::new(order), Arc::clone(self.tracker.catalog.release(order.image)));
        let _all = transfer.ensure(
            &[Extent::ALL],
            if self.reads.is_empty() { Priority::Normal } else { Priority::Background },
        );
        let read = async {
            for &(extent, priority) in &self.reads {
                match engine.read(&transfer, extent, priority).await {
                    Ok(bytes) => assert!(*bytes == release.blocks(extent), "wrong bytes were read"),
                    Err(failure) => self.tracker.log.lock().failed_read = Some(failure),
                }
            }
        };
        let run =
            async { futures::join!(read, async { engine.run(&transfer, &self.tracker).await.map(drop) }).1 };
        let outcome = tokio::time::timeout(self.stop_after.unwrap_or(Duration::MAX), run).await.ok()?;
        Some(outcome.map(|()| transfer.receipt()))
    }
}
