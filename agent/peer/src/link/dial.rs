//! Opens a link from either end. Each has a connection of its own, so bulk data starves no control call.

use std::{sync::Arc, time::Duration};

use backon::Retryable;
use blockferry_common::net::{Channel, Dialer, Expect, MAX_MESSAGE, Meter};
use blockferry_library::Library;
use blockferry_model::{
    address::Address,
    failure::{Failure, Kind, Result, required},
    holding::LibraryName,
    ids::TransferId,
    plan::Source,
};
use blockferry_proto::{
    ArrangeRelayRequest, hello,
    site_client::SiteClient,
    status::{Call, failure_of},
};
use futures::TryFutureExt;
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Streaming, metadata::MetadataValue};

use super::{
    CALLER_METADATA, DestinationEnd, Grant, Idle, Inbox, LINK_METADATA, Link, LinkName, QUEUE, SourceEnd,
    send,
};
use crate::{backoff::backoff, client::Tracker, spool::Spools};

/// How long a source has to dial us.
pub(crate) const LINK_TIMEOUT: Duration = Duration::from_secs(15);
/// A cut during the dialling must not pass for a site that cannot be reached. A source goes on for about as
/// long as the destination waits for it; a destination soon turns to other sources.
const SOURCE_REDIALS: usize = 8;
const DESTINATION_REDIALS: usize = 2;
const MOST_RELAYS: usize = 3;

/// Makes the links of one library.
#[derive(Clone)]
pub struct Links {
    pub(crate) library: LibraryName,
    pub(crate) tracker: Tracker,
    /// Where links that sources dial wait for their transfer. Only an agent that listens has one.
    pub(crate) inbox: Option<Arc<Inbox>>,
    pub(crate) spools: Arc<Spools>,
    dialer: Dialer,
    /// Counts the links that this process supplies of its own accord.
    meter: Meter,
}

impl Links {
    /// One that `listens` also waits for sources to dial it.
    pub fn new(library: &Library, dialer: Dialer, tracker: Tracker, meter: Meter, listens: bool) -> Self {
        let (inbox, spools) = (listens.then(Arc::default), Spools::new(library.patches.clone()).into());
        Self { library: library.name().clone(), tracker, inbox, spools, dialer, meter }
    }

    pub(crate) fn dialer(&self) -> &Dialer {
        &self.dialer
    }

    /// Takes the first link that either end manages to dial, or else one through a third site.
    pub(crate) async fn with_source(
        &self,
        transfer: TransferId,
        attempt: u32,
        source: &Source,
    ) -> Result<DestinationEnd> {
        let name = LinkName { transfer, attempt, source: source.library, destination: self.library.id };
        match self.directly(name, source).await {
            Err(failure) if failure.kind == Kind::Unreachable => self.relayed(name).await.map_err(|why| {
                tracing::info!("no relay leads to {}: {why}", source.site);
                failure
            }),
            direct => direct,
        }
    }

    async fn relayed(&self, name: LinkName) -> Result<DestinationEnd> {
        let (transfer, source) = (name.transfer.to_string(), name.source.to_string());
        let mut request = ArrangeRelayRequest { transfer, source, tried: Vec::new() };
        loop {
            let relay = self.tracker.calls().arrange_relay(request.clone()).reply().await?;
            let address = required(relay.address)?.try_into()?;
            request.tried.push(relay.library);
            match self.dial_source(name, &address).await {
                // Every source reaches the tracker's port, so one that has not come there has gone.
                Err(_) if address != Address::Tracker && request.tried.len() < MOST_RELAYS => {}
                last => return last,
            }
        }
    }

    async fn directly(&self, name: LinkName, source: &Source) -> Result<DestinationEnd> {
        let mut refusal = None;
        let dialled = async {
            let not_dialled = |failure: Failure| {
                tracing::info!("cannot dial {}: {failure}", source.site);
                refusal = Some(failure).filter(|failure| failure.kind == Kind::Denied);
            };
            self.dial_source(name, source.address.as_ref()?).await.map_err(not_dialled).ok()
        };
        let accepted =
            async { tokio::time::timeout(LINK_TIMEOUT, self.inbox.as_ref()?.take(name)).await.ok() };
        tokio::select! {
            Some(link) = dialled => Ok(link),
            Some(link) = accepted => Ok(link),
            else => Err(refusal.unwrap_or_else(|| Kind::Unreachable.because("neither end can reach the other"))),
        }
    }

    /// A source that is the transfer's `caller` counts the link on its own meter.
    pub(crate) async fn dial_destination(
        &self,
        name: LinkName,
        address: &Address,
        caller: bool,
    ) -> Result<SourceEnd> {
        let meter = if caller { self.meter.clone() } else { Meter::default() };
        let once = || {
            self.dial(name, address, meter.clone(), true, |mut site, mut request| async move {
                if caller {
                    request.metadata_mut().insert(CALLER_METADATA, MetadataValue::from_static("1"));
                }
                site.supply(request).await
            })
        };
        once.retry(backoff().with_max_times(SOURCE_REDIALS)).when(is_passing).await
    }

    async fn dial_source(&self, name: LinkName, address: &Address) -> Result<DestinationEnd> {
        let once = || {
            self.dial(name, address, Meter::default(), false, |mut site, request| async move {
                site.fetch(request).await
            })
        };
        once.retry(backoff().with_max_times(DESTINATION_REDIALS)).when(is_passing).await
    }

    async fn dial<Out: Idle, In, F: Call<Streaming<In>>>(
        &self,
        name: LinkName,
        address: &Address,
        meter: Meter,
        as_source: bool,
        call: impl FnOnce(SiteClient<Channel>, Request<ReceiverStream<Out>>) -> F,
    ) -> Result<Link<Out, In>> {
        let connection = self.dialer.connect(address, Expect::Site, &meter);
        let (outgoing, queued) = mpsc::channel(QUEUE);
        // nginx holds a call back until its first message, and ours would wait for the answer.
        if connection.is_fronted() {
            send(&outgoing, Out::idle()).await?;
        }
        let mut request = Request::new(ReceiverStream::new(queued));
        let link_name =
            name.to_string().parse().map_err(|_| Kind::Other.because("a link's name is not ASCII"))?;
        request.metadata_mut().insert(LINK_METADATA, link_name);
        let site = SiteClient::new(connection.clone()).max_decoding_message_size(MAX_MESSAGE);
        let (response, grant) = tokio::try_join!(call(site, request).map_err(failure_of), async {
            Grant::ask(&self.tracker, name, as_source, connection.peer().await).await
        })?;
        let hello = hello::heard(response.metadata());
        let meter = (!response.metadata().contains_key(CALLER_METADATA)).then_some(meter);
        Ok(Link { outgoing, incoming: response.into_inner(), grant, hello, meter })
    }
}

fn is_passing(failure: &Failure) -> bool {
    failure.kind == Kind::Interrupted
}
