//! Asks the tracker for a transfer, does this process's part in it, and follows it to its end.

use std::time::Duration;

use blockferry_common::net::Pacer;
use blockferry_model::{
    delivery::{Job, Order, Progress, Receipt, Route},
    failure::{Kind, Malformed, Result, required},
    ids::TransferId,
    names::SiteName,
};
use blockferry_peer::{Registrar, Sender, client::Tracker};
use blockferry_proto::{deliver_event::Event, status};
use futures::{FutureExt, StreamExt, stream::FuturesUnordered};
use tracing::Instrument;

use super::Receiver;
use crate::retry::Patience;

const SHOW_AGAIN_AFTER: Duration = Duration::from_millis(500);

pub(crate) struct Delivery<'a> {
    pub(crate) tracker: &'a Tracker,
    /// None on a machine with no library, which only gives the order.
    pub(crate) ends: Option<(&'a Sender, &'a Receiver, &'a Registrar)>,
    pub(crate) order: Order,
    pub(crate) route: Route,
    pub(crate) pacer: &'a Pacer,
    pub(crate) patience: &'a Patience,
}

impl Delivery<'_> {
    /// One try. `show` is told of all progress, and whether the site's hook is running.
    pub(crate) async fn follow(
        &self,
        show: impl Fn(&SiteName, Progress, bool),
    ) -> Result<(SiteName, Receipt)> {
        let mut events = self.tracker.deliver(self.order, &self.route).await?;
        self.patience.made_contact();
        let (mut site, mut joined, mut before, mut jobs) =
            (None::<SiteName>, false, None, FuturesUnordered::new());
        let (mut shown, mut in_hook) = (None, false);
        loop {
            let event = tokio::select! {
                Some(job) = jobs.next() => {
                    job?;
                    continue;
                }
                event = status::next(&mut events) => event,
                // On a slow link one frame takes minutes, and a CI system stops a job that is silent.
                () = tokio::time::sleep(SHOW_AGAIN_AFTER) => {
                    site.iter().zip(shown).for_each(|(site, progress)| show(site, progress, in_hook));
                    continue;
                }
            };
            let event = event.map_err(|failure| {
                // A transfer that we joined may have run out of sources before it heard of ours, so try again.
                if joined && failure.kind == Kind::Unreachable {
                    Kind::Interrupted.because(failure)
                } else {
                    failure
                }
            })?;
            let event =
                event.ok_or_else(|| Kind::Interrupted.because("the tracker stopped during the transfer"))?;
            // A later tracker may tell of more than this release knows.
            let Some(event) = event.event else { continue };
            match event {
                Event::Started(started) => {
                    let (id, to): (TransferId, SiteName) = (started.transfer.parse()?, started.site.parse()?);
                    id.span().in_scope(|| tracing::info!(image = %self.order.image, site = %to, "following"));
                    // A tracker of the first release gives even our own order back without its effort.
                    if started.joined && started.order.is_some_and(|order| order != self.order.into()) {
                        tracing::warn!(
                            "joined a running transfer to {to}, which keeps its own --limit, --compression and --effort"
                        );
                    }
                    (site, joined) = (Some(to), started.joined);
                }
                Event::Job(job) if job.job.is_none() => {}
                Event::Job(job) => match (job.try_into()?, required(self.ends)?) {
                    (Job::Supply(job), (sender, ..)) => {
                        let span = job.transfer.span();
                        let supply = async move { sender.dial(&job, true, self.pacer).await };
                        jobs.push(supply.instrument(span).boxed())
                    }
                    (Job::Receive(transfer, order), (_, receiver, _)) => {
                        jobs.push(receiver.receive(transfer, order, false).map(Ok).boxed())
                    }
                    (Job::Sync, (.., registrar)) => jobs.push(self.settle(registrar).map(Ok).boxed()),
                    (Job::Chore(..), _) => return Err(Malformed("a command was given a daemon's job").into()),
                },
                Event::Progress(progress) => {
                    let progress: Progress = progress.try_into()?;
                    if progress.data > 0
                        && before.replace(progress.arrived).is_some_and(|before| progress.arrived > before)
                    {
                        self.patience.made_progress();
                    }
                    show(required(site.as_ref())?, progress, in_hook);
                    shown = Some(progress);
                }
                Event::Hook(_) => in_hook = true,
                Event::Receipt(receipt) => return Ok((required(site)?, receipt.try_into()?)),
            }
        }
    }

    /// Gives the tracker the manifest of which it has a draft. The transfer can do without.
    async fn settle(&self, registrar: &Registrar) {
        if let Err(failure) = registrar.announce(self.order.image, self.pacer).await {
            tracing::info!("cannot announce the image in full: {failure}");
        }
    }
}
