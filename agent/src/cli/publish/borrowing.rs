//! Stages from the depot the images that a publisher needs and lacks, and removes them afterwards.

use std::{collections::BTreeSet, time::Duration};

use blockferry_host::task::Blocking;
use blockferry_library::{Library, Lock};
use blockferry_model::{
    delivery::{Order, Progress},
    failure::Result,
    ids::ImageId,
};

use crate::{agent::Agent, cli::progress::Display, depots::Depots};

pub(super) struct Borrowing<'a> {
    pub(super) agent: &'a Agent,
    depots: &'a Depots,
    borrowed: BTreeSet<ImageId>,
    leases: Vec<Lock>,
}

impl<'a> Borrowing<'a> {
    pub(super) fn new(agent: &'a Agent, depots: &'a Depots) -> Self {
        Self { agent, depots, borrowed: BTreeSet::new(), leases: Vec::new() }
    }

    /// Staging fetches only the blocks that no image here has, and the new release has most of its base's.
    pub(super) async fn ensure(&mut self, image: ImageId) -> Result<()> {
        let look =
            move |library: &Library| Ok((library.locks.lease(image).ok(), library.records.holding(image)?));
        let (mut lease, holding) = self.agent.library.blocking(look).await?;
        if !holding.as_ref().is_some_and(|holding| holding.is_sound()) {
            let (display, order) = (Display::default(), Order { stage: true, ..Order::of(image) });
            let show = |progress: Progress| {
                display.working(&format!("fetching {}", image.short()), progress.arrived, progress.missing)
            };
            let _claim =
                self.agent.receiver.fetch(self.depots, order, show).await.map_err(
                    |failure| match holding {
                        Some(_) => failure.during(format!(
                            "the file of {image} has changed or vanished since it was added"
                        )),
                        None => failure,
                    },
                )?;
            self.borrowed.extend(holding.is_none().then_some(image));
            lease = self.agent.library.blocking(look).await?.0;
        }
        self.leases.extend(lease);
        Ok(())
    }

    /// One that another command is using stays.
    pub(super) async fn give_back(self) {
        drop(self.leases);
        if !self.borrowed.is_empty()
            && let Err(failure) = self.agent.remover().remove(self.borrowed, None, Duration::ZERO).await
        {
            tracing::info!("the bases that were fetched stay in the library: {failure}");
        }
    }
}
