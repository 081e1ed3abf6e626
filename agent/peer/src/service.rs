//! Accepts links that other agents dial.

use blockferry_common::net::{Caller, MAX_MESSAGE, Pacer, Peer, access};
use blockferry_model::failure::{Kind, Result, required};
use blockferry_proto::{
    FromDestination, FromSource, hello,
    site_server::{Site, SiteServer},
    status::answer,
};
use futures::{StreamExt, stream, stream::BoxStream};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};
use tracing::Instrument;

use crate::{
    link::{CALLER_METADATA, Grant, Idle, Junction, LINK_METADATA, Link, LinkName, Links, Messages, QUEUE},
    send::Sender,
};

pub struct SiteService {
    links: Links,
    sender: Sender,
    junction: Junction,
}

/// This site's part in a link.
enum Part {
    End,
    Relay,
}

impl SiteService {
    pub fn server(links: Links, sender: Sender) -> SiteServer<Self> {
        SiteServer::new(Self { links, sender, junction: Junction::default() })
            .max_decoding_message_size(MAX_MESSAGE)
    }

    /// Asks the tracker about the link that a call names.
    fn admit<T>(
        &self,
        call: &Request<T>,
        as_source: bool,
    ) -> impl Future<Output = Result<(LinkName, Grant, Part)>> + use<'_, T> {
        let name = call.metadata().get(LINK_METADATA).and_then(|name| name.to_str().ok());
        let (name, peer) = (required(name).and_then(str::parse::<LinkName>), access(call));
        async move {
            let (name, library) = (name?, &self.links.library);
            let grant = Grant::ask(&self.links.tracker, name, as_source, peer?).await;
            match grant {
                _ if library.id == if as_source { name.source } else { name.destination } => {
                    Ok((name, grant?, Part::End))
                }
                Ok(grant) if grant.relays.contains(&library.id) => Ok((name, grant, Part::Relay)),
                Err(failure) if failure.kind == Kind::Interrupted => Err(failure),
                _ => Err(Kind::Unreachable
                    .because(format!("that address leads to another site, {}", library.site))),
            }
        }
    }
}

fn accept<Out: Send + 'static, In>(
    call: Request<Streaming<In>>,
    grant: Grant,
) -> (Link<Out, In>, Messages<Out>) {
    let (Caller { meter, .. }, (metadata, _, incoming)) = (Caller::of(&call), call.into_parts());
    let meter = (!metadata.contains_key(CALLER_METADATA)).then_some(meter);
    let (outgoing, queued) = mpsc::channel(QUEUE);
    (
        Link { outgoing, incoming, grant, hello: hello::heard(&metadata), meter },
        Response::new(ReceiverStream::new(queued).map(Ok).boxed()),
    )
}

/// A caller that showed no certificate has come through a proxy. nginx holds an answer back until its first message.
async fn answer_link<Out: Idle + Send + 'static>(
    caller: Caller,
    handler: impl Future<Output = Result<Messages<Out>>>,
) -> Result<Messages<Out>, Status> {
    let first = matches!(caller.peer, Peer::Stranger).then(|| Ok(Out::idle()));
    Ok(answer(handler).await?.map(|messages| stream::iter(first).chain(messages).boxed()))
}

#[tonic::async_trait]
impl Site for SiteService {
    type SupplyStream = BoxStream<'static, Result<FromDestination, Status>>;
    type FetchStream = BoxStream<'static, Result<FromSource, Status>>;

    async fn supply(
        &self,
        call: Request<Streaming<FromSource>>,
    ) -> Result<Messages<FromDestination>, Status> {
        answer_link(Caller::of(&call), async {
            let (name, grant, part) = self.admit(&call, false).await?;
            if let Part::Relay = part {
                return self.junction.seat_source(name, call, grant).await;
            }
            let (link, replies) = accept(call, grant);
            if let Some(inbox) = self.links.inbox.clone() {
                inbox.put(name, link);
            }
            Ok(replies)
        })
        .await
    }

    async fn fetch(&self, call: Request<Streaming<FromDestination>>) -> Result<Messages<FromSource>, Status> {
        answer_link(Caller::of(&call), async {
            let (name, grant, part) = self.admit(&call, true).await?;
            if let Part::Relay = part {
                return self.junction.seat_destination(name, call, grant).await;
            }
            let ((link, replies), sender) = (accept(call, grant), self.sender.clone());
            let supply = async move { drop(sender.supply(link, &Pacer::default()).await) };
            tokio::spawn(supply.instrument(name.transfer.span()));
            Ok(replies)
        })
        .await
    }
}
