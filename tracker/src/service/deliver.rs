//! The calls that start a transfer, follow it, and let its ends exchange blocks.

use std::time::Duration;

use blockferry_common::net::Access;
use blockferry_common::net::Identity;
use blockferry_model::{
    address::Address,
    delivery::{Job, Order, Route},
    failure::{Failure, Kind, Result, ensure, required},
    hello::Hello,
    ids::parse_all,
    image::Status,
    names::SiteName,
    report::Report as SiteReport,
};
use blockferry_proto::{
    ArrangeRelayRequest, CheckGrantRequest, DeliverEvent, DeliverRequest, Grant, Relay, ReportRequest,
    deliver_event::{Event, Started},
    report_request::Report,
};

use super::{
    gate::{self, Gate},
    herald::Herald,
    own_site::OwnSite,
    replies::{Replies, gone},
    shared::{LOOK_EVERY, SharedCatalog},
};
use crate::catalog::{
    Transaction, jobs, leases, orders, relays,
    rows::{Relayed, State, Transfer},
    settling, transfers,
};

#[derive(Clone)]
pub(super) struct Deliveries {
    pub(super) catalog: SharedCatalog,
    pub(super) gate: Gate,
    pub(super) default_site: SiteName,
    pub(super) own_site: OwnSite,
    pub(super) herald: Herald,
}

impl Deliveries {
    pub(super) async fn follow_transfer(
        self,
        access: Access,
        hello: Hello,
        request: DeliverRequest,
        replies: Replies<DeliverEvent>,
    ) -> Result<()> {
        let order = required(request.order)?;
        Hello::ours().meet(&order.requires, "the tracker")?;
        let (order, route): (Order, Route) = (order.try_into()?, required(request.route)?.try_into()?);
        let (caller, mut changes) = (route.caller.clone(), self.catalog.news().notices());
        let (asker, default_site) = (access.clone(), self.default_site.clone());
        let (id, mut transfer, joined) = self
            .catalog
            .run(move |catalog| orders::start(catalog, &asker, &hello, order, &route, &default_site))
            .await
            .map_err(|failure| self.excused(failure))?;
        let (site, notice) = (transfer.destination.site.clone(), id.to_string());
        let (by, what) = (gate::caller(&access), if joined { "joined" } else { "started" });
        id.span().in_scope(|| tracing::info!(image = %order.image, %site, by, "{what}"));
        let send = |event| replies.send(DeliverEvent { event: Some(event) });
        let (image, order) = (order.image, Some(transfer.order.into()));
        send(Event::Started(Started { transfer: id.to_string(), site: site.to_string(), joined, order }))
            .await?;

        let (mut given, mut shown, mut no_room) = (None, None, self.catalog.direct().no_room());
        let mut told_of_hook = false;
        let mut may_be_asked = caller.as_ref().is_some_and(|caller| transfer.pushers.contains(&caller.id));
        loop {
            if let Some((job, round)) =
                caller.as_ref().and_then(|caller| jobs::of_library(&transfer, id, caller.id, false))
                && given.replace(round) != Some(round)
            {
                send(Event::Job(self.own_site.address_job(job).into())).await?;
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
            self.gate.check_standing(&access).await?;
            let destination = transfer.destination.id;
            let (current, is_asked, report) = self
                .catalog
                .read(move |txn| {
                    let is_asked = may_be_asked && settling::is_awaited(txn, image)?;
                    Ok((txn.get::<Transfer>(&id)?, is_asked, txn.get::<SiteReport>(&destination)?))
                })
                .await?;
            if let Some(hook) = report.as_ref().and_then(|report| report.hook(None, image))
                && hook.failure.is_none()
                && !std::mem::replace(&mut told_of_hook, true)
            {
                send(Event::Hook(hook.clone().into())).await?;
            }
            if is_asked {
                may_be_asked = false;
                send(Event::Job(Job::Sync.into())).await?;
            }
            transfer =
                current.ok_or_else(|| Kind::Interrupted.because("the tracker has forgotten the transfer"))?;
        }
    }

    /// While the database was away, no daemon could report. So a site that seems offline then is worth trying again.
    fn excused(&self, failure: Failure) -> Failure {
        let passing = failure.kind == Kind::Unreachable && self.catalog.is_recovering();
        if passing { Kind::Interrupted.because(failure) } else { failure }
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
        let transfer =
            self.catalog.run(move |catalog| transfers::report(catalog, &access, id, &state)).await?;
        self.herald.transfer(id, &transfer, Duration::from_millis(request.milliseconds));
        Ok(())
    }

    pub(super) async fn grant(&self, access: Access, request: CheckGrantRequest) -> Result<Grant> {
        let peer = request.peer.map(|peer| peer.parse::<Identity>()).transpose()?;
        if access.is_some() && peer.is_none() {
            return Err(Kind::Denied.because("the other agent showed no credentials"));
        }
        self.gate.check_standing(&peer).await?;
        let (id, source, destination) =
            (request.transfer.parse()?, request.source.parse()?, request.destination.parse()?);
        let (supplier, receiver) = if request.caller_is_source { (access, peer) } else { (peer, access) };
        let grant = move |txn: &mut Transaction| {
            leases::grant(txn, id, (source, &supplier), (destination, &receiver))
        };
        self.catalog.read(grant).await
    }

    pub(super) async fn arrange_relay(&self, access: Access, request: ArrangeRelayRequest) -> Result<Relay> {
        let (id, source, tried) =
            (request.transfer.parse()?, request.source.parse()?, parse_all::<_, Vec<_>>(&request.tried)?);
        let Relayed { relay, address, .. } =
            self.catalog.run(move |catalog| relays::arrange(catalog, &access, id, source, &tried)).await?;
        id.span().in_scope(|| tracing::info!(site = %relay.site, "relaying"));
        let address = if Some(relay.id) == self.own_site.0 { Address::Tracker } else { address };
        Ok(Relay {
            library: relay.id.to_string(),
            site: relay.site.to_string(),
            address: Some((&address).into()),
        })
    }
}
