//! The calls that make up a transfer.

use std::{sync::LazyLock, time::Duration};

use blockferry_common::net::{Identity, Role};
use blockferry_host::task::cores;
use blockferry_model::{
    address::Address,
    delivery::{Dial, Job, Order, Route},
    failure::{Failure, Kind, Result, ensure, required},
    ids::{TransferId, parse_all, texts},
    image::Status,
    names::SiteName,
    plan::Exclusions,
};
use blockferry_proto::{
    CheckGrantRequest, DeliverEvent, DeliverRequest, GetOverlapRequest, Grant, Overlap, PlanPart,
    PlanRequest, ReportRequest,
    deliver_event::{Event, Started},
    plan_request::Subject,
    report_request::Report,
};
use tokio::sync::Semaphore;

use super::{LOOK_EVERY, Replies, Service, gone};
use crate::catalog::{Access, Marks, State, Transfer};

const MAX_OVERLAPPING: usize = 2048;

/// Planning takes several times the memory of its result, and more plans at once would be no sooner done.
static PLANNING: LazyLock<Semaphore> = LazyLock::new(|| Semaphore::new(2 * cores()));

impl Service {
    pub(super) async fn follow_transfer(
        self,
        access: Access,
        request: DeliverRequest,
        replies: Replies<DeliverEvent>,
    ) -> Result<()> {
        let (order, route): (Order, Route) =
            (required(request.order)?.try_into()?, required(request.route)?.try_into()?);
        let (caller, mut changes) = (route.caller.clone(), self.catalog.news().notices());
        let (asker, default_site) = (access.clone(), self.default_site.clone());
        let (id, mut transfer, joined) = self
            .with_catalog(move |catalog| catalog.start_transfer(&asker, order, &route, &default_site))
            .await
            .map_err(|failure| self.excused(failure))?;
        let (site, notice) = (transfer.destination.site.clone(), id.to_string());
        let (by, what) = (super::caller(&access), if joined { "joined" } else { "started" });
        id.span().in_scope(|| tracing::info!(image = %order.image, %site, by, "{what}"));
        let send = |event| replies.send(DeliverEvent { event: Some(event) });
        let order = Some(transfer.order.into());
        send(Event::Started(Started { transfer: id.to_string(), site: site.to_string(), joined, order }))
            .await?;

        let (mut given, mut shown, mut no_room) = (None, None, self.catalog.no_room.subscribe());
        loop {
            if let Some((job, attempt)) =
                caller.as_ref().and_then(|caller| transfer.job_for(id, caller.id, false))
                && given.replace(attempt) != Some(attempt)
            {
                send(Event::Job(self.addressed(job).into())).await?;
            }
            match transfer.state {
                State::Running(progress) if shown.replace(progress) != Some(progress) => {
                    send(Event::Progress(progress.into())).await?
                }
                State::Running(_) => {}
                State::Done(receipt) => return send(Event::Receipt(receipt.into())).await,
                State::Failed(failure) => return Err(self.excused(failure)),
            }
            tokio::select! {
                _ = tokio::time::timeout(LOOK_EVERY, changes.wait_for(&notice)) => {}
                Ok(()) = no_room.changed() => return no_room.borrow().clone().map_or(Ok(()), Err),
                () = replies.0.closed() => return Err(gone()),
            }
            self.check_standing(&access).await?;
            let current = self.read(move |txn| txn.get::<Transfer>(&id)).await?;
            transfer =
                current.ok_or_else(|| Kind::Interrupted.because("the tracker has forgotten the transfer"))?;
        }
    }

    /// The job as a caller of this tracker is to get it.
    pub(super) fn addressed(&self, job: Job) -> Job {
        match job {
            Job::Supply(supply) if Some(supply.library) == self.own_library => {
                Job::Supply(Dial { address: Address::Tracker, ..supply })
            }
            other => other,
        }
    }

    /// A site that seems offline just after the database was is likely to be back soon.
    fn excused(&self, failure: Failure) -> Failure {
        let passing = failure.kind == Kind::Unreachable && self.catalog.is_recovering();
        if passing { Kind::Interrupted.because(failure) } else { failure }
    }

    pub(super) async fn send_plan(
        self,
        access: Access,
        request: PlanRequest,
        replies: Replies<PlanPart>,
    ) -> Result<()> {
        let exclusions =
            Exclusions { unusable: parse_all(&request.unusable)?, lost: parse_all(&request.lost)? };
        let (subject, default_site) = (required(request.subject)?, self.default_site.clone());
        let marks = if request.span_names { Marks::Names } else { Marks::Seals };
        let turn = PLANNING.acquire().await;
        let mut plan = self
            .with_catalog(move |catalog| match subject {
                Subject::Transfer(id) => {
                    access.as_ref().map_or(Ok(()), |identity| identity.require(Role::Site))?;
                    catalog.plan_transfer(&access, id.parse()?, &exclusions, marks)
                }
                Subject::Preview(preview) => {
                    let (image, route) = (preview.image.parse()?, required(preview.route)?.try_into()?);
                    catalog.preview(
                        &access,
                        (image, &route),
                        &default_site,
                        preview.local,
                        &exclusions,
                        marks,
                    )
                }
            })
            .await?;
        drop(turn);
        for source in plan.sources.iter_mut().filter(|source| Some(source.library) == self.own_library) {
            source.address = source.address.as_ref().and(Some(Address::Tracker));
        }
        let mut parts: Box<dyn Iterator<Item = PlanPart> + Send> = Box::new(PlanPart::all_of(&plan));
        for part in &mut parts {
            replies.send(part).await?;
        }
        Ok(())
    }

    pub(super) async fn overlap(&self, access: Access, request: GetOverlapRequest) -> Result<Overlap> {
        ensure(request.images.len() <= MAX_OVERLAPPING, "too many images are named")?;
        let (id, others) = (request.transfer.parse()?, parse_all::<_, Vec<_>>(&request.images)?);
        let _turn = PLANNING.acquire().await;
        let overlap = self.with_catalog(move |catalog| catalog.overlap(&access, id, &others)).await?;
        Ok(Overlap { missing: overlap.missing, shared: overlap.shared })
    }

    pub(super) async fn take_report(&self, access: Access, request: ReportRequest) -> Result<()> {
        let id = request.transfer.parse()?;
        let state = match required(request.report)? {
            Report::Progress(progress) => State::Running(progress.try_into()?),
            Report::Receipt(receipt) => State::Done(receipt.try_into()?),
            Report::Failure(failure) => State::Failed(failure.into()),
        };
        if let State::Running(progress) = &state {
            ensure(
                (Status::InProgress..=Status::Verified).contains(&progress.status),
                "a running transfer has a final status",
            )?;
        }
        let reported = state.clone();
        let site = self.with_catalog(move |catalog| catalog.report(&access, id, &reported)).await?;
        self.note_end(id, &site, &state, Duration::from_millis(request.milliseconds));
        Ok(())
    }

    /// Logs and counts a transfer, if this state is its last.
    pub(super) fn note_end(&self, id: TransferId, site: &SiteName, state: &State, took: Duration) {
        match state {
            State::Running(_) => {}
            State::Done(receipt) => {
                id.span().in_scope(|| tracing::info!(%site, "{}", receipt.presence.status));
                self.transfers.succeeded(site, receipt, took);
            }
            State::Failed(failure) => {
                id.span().in_scope(|| tracing::warn!(%site, "failed: {failure}"));
                self.transfers.failed(site, failure);
            }
        }
    }

    pub(super) async fn grant(&self, access: Access, request: CheckGrantRequest) -> Result<Grant> {
        let peer = request.peer.map(|peer| peer.parse::<Identity>()).transpose()?;
        if access.is_some() && peer.is_none() {
            return Err(Kind::Denied.because("the other agent showed no credentials"));
        }
        self.check_standing(&peer).await?;
        let (id, source, destination) =
            (request.transfer.parse()?, request.source.parse()?, request.destination.parse()?);
        let (supplier, receiver) = if request.caller_is_source { (access, peer) } else { (peer, access) };
        Ok(Grant {
            images: texts(
                self.read(move |txn| txn.grant(id, (source, &supplier), (destination, &receiver))).await?,
            ),
        })
    }
}
