//! Opens a link from either end. Each has a connection of its own, so bulk data starves no control call.

use backon::Retryable;
use blockferry_common::net::{Expect, MAX_MESSAGE, Meter};
use blockferry_model::{
    address::Address,
    failure::{Failure, Kind, Result},
};
use blockferry_proto::{site_client::SiteClient, status::Call};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Streaming, metadata::MetadataValue, transport::Channel};

use super::{CALLER_METADATA, DestinationEnd, Grant, LINK_METADATA, Link, LinkName, QUEUE, SourceEnd};
use crate::{agent::Agent, retry::backoff};

/// A cut during the dialling must not pass for a site that cannot be reached. A source goes on for about as
/// long as the destination waits for it; a destination soon turns to other sources.
const SOURCE_REDIALS: usize = 8;
const DESTINATION_REDIALS: usize = 2;

/// A source that is the transfer's `caller` counts the link on its own meter.
pub(crate) async fn dial_destination(
    agent: &Agent,
    name: LinkName,
    address: &Address,
    caller: bool,
) -> Result<SourceEnd> {
    let meter = if caller { agent.meter.clone() } else { Meter::default() };
    let once = || {
        dial(agent, name, address, meter.clone(), true, |mut site, mut request| async move {
            if caller {
                request.metadata_mut().insert(CALLER_METADATA, MetadataValue::from_static("1"));
            }
            site.supply(request).await
        })
    };
    once.retry(backoff().with_max_times(SOURCE_REDIALS)).when(is_passing).await
}

pub(crate) async fn dial_source(agent: &Agent, name: LinkName, address: &Address) -> Result<DestinationEnd> {
    let once = || {
        dial(agent, name, address, Meter::default(), false, |mut site, request| async move {
            site.fetch(request).await
        })
    };
    once.retry(backoff().with_max_times(DESTINATION_REDIALS)).when(is_passing).await
}

fn is_passing(failure: &Failure) -> bool {
    failure.kind == Kind::Interrupted
}

async fn dial<Out, In, F: Call<Streaming<In>>>(
    agent: &Agent,
    name: LinkName,
    address: &Address,
    meter: Meter,
    as_source: bool,
    call: impl FnOnce(SiteClient<Channel>, Request<ReceiverStream<Out>>) -> F,
) -> Result<Link<Out, In>> {
    let connection = agent.dialer.connect(address, Expect::Site, &meter);
    let (outgoing, queued) = mpsc::channel(QUEUE);
    let mut request = Request::new(ReceiverStream::new(queued));
    let link_name =
        name.to_string().parse().map_err(|_| Kind::Other.because("a link's name is not ASCII"))?;
    request.metadata_mut().insert(LINK_METADATA, link_name);
    let site = SiteClient::new(connection.channel.clone()).max_decoding_message_size(MAX_MESSAGE);
    let (response, grant) = tokio::try_join!(call(site, request).reply(), async {
        Grant::ask(agent, name, as_source, connection.peer().await).await
    })?;
    Ok(Link { outgoing, incoming: response, grant, meter: Some(meter) })
}
