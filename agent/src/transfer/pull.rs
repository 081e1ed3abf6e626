//! Takes an image from depots, with no tracker: the engine brings it, the site takes it over, and the tag's path follows.

use std::{collections::BTreeMap, future::ready, pin::pin, time::Duration};

use blockferry_depot::{DepotPlanner, Tagged};
use blockferry_engine::{Claim, Priority};
use blockferry_host::task::Blocking;
use blockferry_library::{Library, Purpose};
use blockferry_model::{
    block::Extent,
    delivery::{Order, Progress, Receipt},
    failure::{Kind, Result},
    holding::Holding,
    time::Timestamp,
};

use super::{Receiver, receive::complete};
use crate::{
    depots::{Depots, Wanted},
    export::SiteForm,
};

const SHOW_EVERY: Duration = Duration::from_millis(200);

impl Receiver {
    /// The library has admitted what is `wanted`. A staged image leaves its tag's path as it is.
    pub(crate) async fn pull(
        &self,
        depots: &Depots,
        wanted: Wanted,
        order: Order,
        show: impl Fn(Progress),
    ) -> Result<Receipt> {
        let Wanted { image, tagged, releases } = wanted;
        let (claim, receipt) = self.fetch(depots, order, show).await?;
        let (offered, taken_as) = (releases.clone(), tagged.clone());
        let admit = move |library: &Library| {
            // A key may have been withdrawn meanwhile, and only now can the whole seal be compared.
            library.releases.admit(image, &offered)?;
            taken_as.map_or(Ok(()), |tagged| note(library, &tagged))
        };
        self.library.blocking(admit).await?;
        if !order.stage {
            self.hand_over(image, Some(releases)).await?;
            if let Some(tagged) = tagged {
                self.library.blocking(move |library| link(library, &tagged)).await?;
            }
        }
        drop(claim);
        self.library.blocking(move |library| complete(receipt, library, image)).await
    }

    /// Only brings the image into the library.
    pub(crate) async fn fetch(
        &self,
        depots: &Depots,
        order: Order,
        show: impl Fn(Progress),
    ) -> Result<(Claim, Receipt)> {
        let (image, form) = (order.image, self.form_for(order).await);
        let transfer = Self::transfer(order, form);
        let _all = transfer.ensure(&[Extent::ALL], Priority::Normal);
        let is_staged = self.library.blocking(move |library| library.records.holding(image)).await?
            == Some(Holding::Staged);
        if is_staged && !order.stage && form == SiteForm::Raw {
            // That takes no depot. If it fails, the depot is asked after all.
            let built =
                self.engine.reconstitute(image, ready(Err(self.library.directory.not_held(image)))).await;
            built
                .err()
                .into_iter()
                .for_each(|failure| tracing::info!("cannot build the staged image: {failure}"));
        }
        let planner = DepotPlanner::new(depots.all.clone(), self.library.clone(), order);
        let (mut brought, progress) = (pin!(self.run(order, &transfer, form, &planner)), transfer.progress());
        let claim = loop {
            match tokio::time::timeout(SHOW_EVERY, &mut brought).await {
                Ok(claim) => break claim,
                Err(_) => show(*progress.borrow()),
            }
        };
        let claim = claim
            .inspect_err(|_| planner.warnings().iter().for_each(|warning| tracing::warn!("{warning}")))?;
        let mut receipt = Receipt { wire: depots.traffic.read.bytes(), ..transfer.receipt() };
        receipt.warnings.extend(planner.warnings());
        Ok((claim, receipt))
    }
}

/// Makes the image the latest that came under this tag.
fn note(library: &Library, Tagged { tag, last, .. }: &Tagged) -> Result<()> {
    let records = library.records.inventory()?.records;
    let latest =
        records.iter().filter_map(|(&image, record)| Some((*record.taken_as.get(tag)?, image))).max();
    if latest.is_some_and(|(_, image)| image == last.image) {
        return Ok(());
    }
    let now =
        Timestamp::now().max(latest.map(|(then, _)| then + Duration::from_millis(1)).unwrap_or_default());
    library.records.update(last.image, |record| {
        record.taken_as.insert(tag.clone(), now);
        Ok(())
    })
}

fn link(library: &Library, tagged: &Tagged) -> Result<()> {
    let (sync, pointers) =
        (library.locks.exclusive(Purpose::Sync)?, BTreeMap::from([(tagged.tag.clone(), tagged.pointer())]));
    library
        .tags
        .link_all(&pointers, &sync)?
        .into_values()
        .next()
        .map_or(Ok(()), |refusal| Err(Kind::Denied.because(refusal.reason)))
}
