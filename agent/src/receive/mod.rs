//! The destination's end of a transfer. It drives everything: it gets the plan, asks the sources for their
//! parts, checks every span, and publishes.

mod arrivals;
mod assembly;
mod attempt;
mod fetch;
mod local;
mod loss;
mod placing;
mod prepare;
mod reflink;
mod report;
mod silence;

use std::{sync::Arc, time::Duration};

use attempt::Attempt;
use blockferry_common::net::{Meter, Pacer};
use blockferry_model::{
    delivery::{Order, Progress, Receipt},
    failure::{Kind, Result},
    holding::Holding,
    ids::{ImageId, TransferId},
    image::Status,
    plan::{Exclusions, Plan},
};
pub(crate) use local::{local_plan, reconstitute, rescue};
use loss::Loss;
use parking_lot::Mutex;
pub(crate) use report::receive;
use tokio::sync::watch;

use crate::{
    agent::Agent,
    client::Tracker,
    library::{Holders, Incoming, Library, Lock, Purpose},
};

/// The running account of a transfer, over all its attempts.
#[derive(Default)]
struct Ledger {
    progress: watch::Sender<Progress>,
    receipt: Mutex<Receipt>,
    meters: Mutex<Vec<Meter>>,
}

impl Ledger {
    fn advance(&self, change: impl FnOnce(&mut Progress)) {
        self.progress.send_modify(change);
    }

    fn set_status(&self, status: Status) {
        self.advance(|progress| progress.status = status);
    }

    fn warn(&self, warning: String) {
        tracing::info!("{warning}");
        self.receipt.lock().warnings.push(warning);
    }
}

/// Brings the image in, or finds it here, and hands it to the site.
async fn fulfil(agent: &Agent, transfer: TransferId, order: Order, ledger: &Arc<Ledger>) -> Result<Receipt> {
    let image = order.image;
    let incoming = claim(agent, image).await?;
    let (in_place, lease) = agent.with_library(move |library| find(library, order)).await?;
    let mut result = Ok(());
    if !in_place {
        drop(lease);
        result = bring(agent, transfer, order, &incoming, ledger).await;
    }
    if result.is_ok() && order.stage {
        result = agent.with_library(move |library| library.detach(image)).await;
    }
    if result.is_ok() {
        result = agent.tracker.announce(&agent.library, image, &Pacer::default()).await;
    }
    // Also after a failure, which may have cost a holder its status.
    let synced = agent.sync().await;
    if result.is_ok() && !order.stage {
        result = hand_over(agent, image).await;
    }
    incoming.release();
    result.and(synced)?;

    let (holding, (size, data)) = agent
        .with_library(move |library| {
            if let Err(failure) = library.sweep(None) {
                library.warn_once(format!("cannot tidy the library: {failure}"));
            }
            Ok((
                library.holding(image)?.ok_or_else(|| library.not_held(image))?,
                library.manifest(image)?.size_and_data()?,
            ))
        })
        .await?;
    if !holding.is_sound() {
        let site = &agent.library.name().site;
        return Err(
            Kind::Interrupted.because(format!("a file that {image} needs changed at {site} as it arrived"))
        );
    }
    let wire = ledger.meters.lock().iter().map(Meter::bytes).sum();
    Ok(Receipt { presence: holding.presence(), size, data, wire, ..ledger.receipt.lock().clone() })
}

/// Says whether the library has the image as it was ordered, and leases what it has. That waits for a removal which
/// is under way, so an image is never found here and then taken.
fn find(library: &Library, Order { image, stage, .. }: Order) -> Result<(bool, Option<Lock>)> {
    let lease = library.lease(image).ok();
    // A file that cannot be read is replaced.
    library.clear_suspicion(image)?;
    let in_place = match library.holding(image)? {
        Some(Holding::Available { .. }) => true,
        Some(Holding::Staged) => stage && library.can_open_staged(image),
        Some(Holding::Suspect) | None => false,
    };
    Ok((in_place, lease))
}

/// Waits until no other process or transfer is bringing the image into this library.
async fn claim(agent: &Agent, image: ImageId) -> Result<Incoming> {
    loop {
        if let Some(incoming) = agent.with_library(move |library| library.incoming(image)).await? {
            return Ok(incoming);
        }
        tokio::time::sleep(Duration::from_millis(50)).await;
    }
}

/// Plans and tries, each time without the holders and sources that have failed, until none is left.
async fn bring(
    agent: &Agent,
    transfer: TransferId,
    order: Order,
    incoming: &Incoming,
    ledger: &Arc<Ledger>,
) -> Result<()> {
    let mut turn =
        agent.receiving.enter().await.map_err(|failure| failure.during(&agent.library.name().site))?;
    // The plan has a connection of its own, so that it counts towards this transfer's wire.
    let meter = Meter::default();
    let tracker = Tracker::connect(&agent.dialer, &meter);
    ledger.meters.lock().push(meter);
    agent.sync().await?;
    let (mut exclusions, mut losses) = (Exclusions::default(), Vec::<Loss>::new());
    loop {
        let plan = match tracker.plan(transfer, &exclusions, &mut turn).await {
            Err(failure) if failure.kind == Kind::Unreachable => return Err(Loss::explain(losses, failure)),
            other => Arc::new(other?),
        };
        let (shared, book) = (plan.clone(), ledger.clone());
        let (holders, unusable) =
            agent.with_library(move |library| open_holders(library, &shared, &book)).await?;
        if !unusable.is_empty() {
            exclusions.unusable.extend(unusable);
            continue;
        }
        let (first, opened) = (losses.is_empty(), holders.clone());
        let attempt = Attempt { agent, transfer: Some(transfer), order, plan, ledger, first };
        let lost = match attempt.run(holders, incoming).await {
            // With no source left to repair from, what took the last one away is the better explanation.
            Err(failure) if failure.kind == Kind::Verification && !first => {
                return Err(Loss::explain(losses, failure));
            }
            other => other?,
        };
        if lost.is_empty() {
            let ledger = ledger.clone();
            return agent.with_library(move |library| report_changed(library, &opened, &ledger)).await;
        }
        for loss in lost {
            let news = format!("lost the source {}: {}", loss.site, loss.failure);
            if loss.failure.kind == Kind::Verification {
                ledger.warn(news)
            } else {
                tracing::info!("{news}")
            }
            exclusions.lost.push(loss.library);
            losses.push(loss);
        }
    }
}

/// Opens the holders that a plan reuses, and names those that cannot be.
fn open_holders(library: &Library, plan: &Plan, ledger: &Ledger) -> Result<(Holders, Vec<ImageId>)> {
    let (mut holders, mut unusable, removal) =
        (Holders::default(), Vec::new(), library.lock_shared(Purpose::Removal)?);
    for image in plan.reused.files() {
        if let Err(failure) = holders.add(library, image, &removal) {
            if !matches!(library.record(image), Ok(None)) {
                ledger.warn(format!("image {image} cannot be used at {}: {failure}", library.name().site));
            }
            unusable.push(image);
        }
    }
    Ok((holders, unusable))
}

/// Tells of holders that changed or vanished where no span showed it.
fn report_changed(library: &Library, holders: &Holders, ledger: &Ledger) -> Result<()> {
    for (image, path) in holders.image_files() {
        let lost = format!("image {image} has lost its status at {}", library.name().site);
        if ledger.receipt.lock().warnings.iter().all(|told| !told.starts_with(&lost))
            && library.holding(image) == Ok(Some(Holding::Suspect))
        {
            ledger.warn(format!(
                "{lost}: {} has changed or vanished; `agent verify` checks it",
                path.display()
            ));
        }
    }
    Ok(())
}

async fn hand_over(agent: &Agent, image: ImageId) -> Result<()> {
    let Some(hook) = &agent.hook else { return Ok(()) };
    let (record, file, _lease) = agent
        .with_library(move |library| {
            let (lease, _settled) = (library.lease(image)?, library.lock_shared(Purpose::Records)?);
            let record = library.record(image)?.ok_or_else(|| library.not_held(image))?;
            Ok((record, library.usable_file(image)?, lease))
        })
        .await?;
    let (Some((path, _)), false) = (file, record.handed_over) else { return Ok(()) };
    let handed = hook.run(image, record.description.name(), &path).await;
    handed.map_err(|failure| failure.during(&agent.library.name().site))?;
    let accepted = |record: &mut crate::library::Record| {
        record.handed_over = true;
        Ok(())
    };
    agent.with_library(move |library| library.update(image, accepted)).await
}
