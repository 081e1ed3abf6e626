//! The destination's job: the engine brings the image, the tracker is told, and the site takes it over.

use std::{
    future::{pending, ready},
    sync::Arc,
    time::Instant,
};

use blockferry_common::{metrics::Transfers, net::Pacer};
use blockferry_engine::{Claim, Engine, Planner, Priority, Transfer};
use blockferry_host::task::Blocking;
use blockferry_library::{Library, Purpose, Record};
use blockferry_model::{
    block::Extent,
    delivery::{Order, Receipt},
    failure::{Failure, Kind, Result},
    ids::{ImageId, TransferId},
    release::Release,
};
use blockferry_peer::{Links, Postponed, Registrar, TrackerPlanner};
use tracing::Instrument;

use super::{Hook, report::Reporter, sources::Sources};
use crate::export::{CheckedImage, SiteForm};

/// With more missing than this, giving the tracker the fingerprints takes long enough to be felt.
const SLOW_TO_SETTLE: u64 = 8 << 20;

pub(crate) struct Receiver {
    pub(super) engine: Arc<Engine>,
    pub(super) library: Library,
    registrar: Registrar,
    links: Links,
    hook: Option<Hook>,
    /// The metrics of what it has received.
    pub(crate) transfers: Transfers,
}

impl Receiver {
    pub(crate) fn new(
        engine: Arc<Engine>,
        library: Library,
        registrar: Registrar,
        links: Links,
        hook: Option<Hook>,
    ) -> Self {
        Self { engine, library, registrar, links, hook, transfers: Transfers::default() }
    }

    /// Receives an image. Whoever asked for it learns the outcome from the tracker. A process that `stays` after that
    /// may leave the image's draft to be settled then.
    pub(crate) async fn receive(&self, id: TransferId, order: Order, stays: bool) {
        let form = self.form_for(order).await;
        let transfer = Self::transfer(order, form);
        let _all = transfer.ensure(&[Extent::ALL], Priority::Normal);
        let _ = self.receive_until(id, order, (&transfer, form), stays, pending()).await;
    }

    /// The same for a [`Self::transfer`] whose demands are the caller's to make. It is given up if that is `stopped`.
    pub(crate) async fn receive_until(
        &self,
        id: TransferId,
        order: Order,
        (transfer, form): (&Transfer, SiteForm),
        stays: bool,
        stopped: impl Future<Output = Failure>,
    ) -> Result<()> {
        let run = async {
            tracing::info!(image = %order.image, "receiving");
            let began = Instant::now();
            let reporter = Reporter { tracker: self.registrar.tracker(), transfer: id };
            let mut postponed = None;
            let postpone = stays.then_some(|announcement| postponed = Some(announcement));
            let outcome = tokio::select! {
                outcome = self.fulfil(id, order, (transfer, form), postpone) => outcome,
                failure = reporter.keep_reporting(transfer.progress()) => Err(failure),
                failure = stopped => Err(failure),
            };
            let (site, took) = (&self.library.name().site, began.elapsed());
            match &outcome {
                Ok(receipt) => {
                    tracing::info!(
                        missing = receipt.missing,
                        repaired = receipt.repaired,
                        "{}",
                        receipt.presence.status
                    );
                    self.transfers.succeeded(site, receipt, took);
                }
                Err(failure) => {
                    tracing::info!("failed: {failure}");
                    self.transfers.failed(site, failure);
                }
            }
            reporter.report_end(outcome.clone(), took).await;
            if let Some(announcement) = postponed {
                announcement.make().await;
            }
            outcome.map(drop)
        };
        run.instrument(id.span()).await
    }

    async fn fulfil(
        &self,
        id: TransferId,
        order: Order,
        (transfer, form): (&Transfer, SiteForm),
        postpone: Option<impl FnOnce(Postponed)>,
    ) -> Result<Receipt> {
        let (image, live) = (order.image, TrackerPlanner::new(id, &self.registrar, &self.links));
        let planner = Sources::new(live, self.registrar.tracker(), &self.library, order);
        let releases = self.registrar.offered(image).await?;
        self.registrar.admit(image, releases.clone()).await?;
        let announced = async {
            let claim = self.run(order, transfer, form, &planner).await?;
            match postpone.filter(|_| transfer.receipt().missing > SLOW_TO_SETTLE) {
                Some(postpone) => postpone(self.registrar.postpone(image)),
                None => self.registrar.announce(image, &Pacer::default()).await?,
            }
            Result::<_>::Ok(claim)
        };
        // It syncs after a failure too, which may have cost a holder its status.
        let (claim, synced) = (announced.await, self.registrar.sync().await);
        // While the image is claimed, no other transfer of it runs the hook as well.
        let claim = claim?;
        // A key may have been withdrawn meanwhile, and only now can the whole seal be compared.
        self.registrar.admit(image, releases.clone()).await?;
        if !order.stage {
            self.hand_over(image, releases).await?;
        }
        drop(claim);
        synced?;
        let receipt = planner.complete(transfer.receipt());
        self.library.blocking(move |library| complete(receipt, library, image)).await
    }

    /// A site that cannot say which form it wants gets a raw file, rather than none.
    pub(crate) async fn form_for(&self, order: Order) -> SiteForm {
        let form = if order.stage { Ok(SiteForm::Raw) } else { self.library.blocking(SiteForm::of).await };
        form.inspect_err(|failure| self.library.directory.warn_once(failure.to_string())).unwrap_or_default()
    }

    pub(crate) fn transfer(order: Order, form: SiteForm) -> Transfer {
        Transfer::new(Order { stage: order.stage || form != SiteForm::Raw, ..order })
    }

    /// Has the engine run a [`Self::transfer`], and makes the file of that form.
    pub(crate) async fn run(
        &self,
        order: Order,
        transfer: &Transfer,
        form: SiteForm,
        planner: &dyn Planner,
    ) -> Result<Claim> {
        let (claim, image) = (self.engine.run(transfer, planner).await?, order.image);
        if form == SiteForm::Raw
            || self.library.blocking(move |library| library.records.usable_file(image)).await?.is_some()
        {
            return Ok(claim);
        }
        let staged =
            self.engine.open_local(image, ready(Err(self.library.directory.not_held(image)))).await?;
        if form.write(&self.engine, &self.library, CheckedImage::open(staged, &self.library).await?).await? {
            return Ok(claim);
        }
        drop(claim);
        self.engine.bring(&Transfer::new(order), planner).await
    }

    /// Runs the site's hook, unless that has accepted the image before.
    pub(super) async fn hand_over(&self, image: ImageId, releases: Option<Vec<Release>>) -> Result<()> {
        let Some(hook) = &self.hook else { return Ok(()) };
        let look = move |Library { directory, locks, records, .. }: &Library| {
            let (lease, _settled) = (locks.lease(image)?, locks.shared(Purpose::Records)?);
            let record = records.get(image)?.ok_or_else(|| directory.not_held(image))?;
            Ok((record, records.usable_file(image)?, lease))
        };
        let (record, file, _lease) = self.library.blocking(look).await?;
        let (Some(file), false) = (file, record.handed_over) else { return Ok(()) };
        if let Some(offered) = releases {
            self.library.releases.blocking(move |releases| releases.hand_over(image, &offered)).await?;
        }
        let handed = hook.run(image, &record.description, &file).await;
        handed.map_err(|failure| failure.during(&self.library.name().site))?;
        let accepted = |record: &mut Record| {
            record.handed_over = true;
            Ok(())
        };
        self.library.records.blocking(move |records| records.update(image, accepted)).await
    }
}

/// Tidies up, and fills in how the image now stands in the library.
pub(super) fn complete(receipt: Receipt, library: &Library, image: ImageId) -> Result<Receipt> {
    let Library { directory, manifests, records, sweeper, .. } = library;
    if let Err(failure) = sweeper.sweep() {
        directory.warn_once(format!("cannot tidy the library: {failure}"));
    }
    let holding = records.holding(image)?.ok_or_else(|| directory.not_held(image))?;
    let (size, data) = manifests.open(image)?.size_and_data()?;
    if !holding.is_sound() {
        let site = &directory.name().site;
        return Err(
            Kind::Interrupted.because(format!("a file that {image} needs changed at {site} as it arrived"))
        );
    }
    Ok(Receipt { presence: holding.presence(), size, data, ..receipt })
}
