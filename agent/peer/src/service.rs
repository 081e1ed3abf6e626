//! Accepts links that other agents dial.

use blockferry_common::net::{Caller, MAX_MESSAGE, Pacer, Role};
use blockferry_model::failure::{Kind, Result, required};
use blockferry_proto::{
    FromDestination, FromSource, hello,
    site_server::{Site, SiteServer},
    status::status_of,
};
use futures::{StreamExt, stream::BoxStream};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status, Streaming};
use tracing::Instrument;

use crate::{
    link::{CALLER_METADATA, Grant, LINK_METADATA, Link, LinkName, Links, QUEUE},
    send::Sender,
};

type Replies<T> = Response<BoxStream<'static, Result<T, Status>>>;

pub struct SiteService {
    links: Links,
    sender: Sender,
}

impl SiteService {
    pub fn server(links: Links, sender: Sender) -> SiteServer<Self> {
        SiteServer::new(Self { links, sender }).max_decoding_message_size(MAX_MESSAGE)
    }

    async fn accept<Out: Send + 'static, In>(
        &self,
        request: Request<Streaming<In>>,
        as_source: bool,
    ) -> Result<(LinkName, Link<Out, In>, Replies<Out>)> {
        let caller = Caller::of(&request);
        let peer = caller.identity()?;
        let needed = if as_source { Role::Site } else { Role::Publisher };
        peer.as_ref().map_or(Ok(()), |peer| peer.require(needed))?;
        let (metadata, _, incoming) = request.into_parts();
        let name: LinkName =
            required(metadata.get(LINK_METADATA).and_then(|name| name.to_str().ok()))?.parse()?;
        let library = &self.links.library;
        if library.id != if as_source { name.source } else { name.destination } {
            return Err(
                Kind::Unreachable.because(format!("that address leads to another site, {}", library.site))
            );
        }
        let grant = Grant::ask(&self.links.tracker, name, as_source, peer).await?;
        let meter = (!metadata.contains_key(CALLER_METADATA)).then_some(caller.meter);
        let (outgoing, queued) = mpsc::channel(QUEUE);
        Ok((
            name,
            Link { outgoing, incoming, grant, hello: hello::heard(&metadata), meter },
            Response::new(ReceiverStream::new(queued).map(Ok).boxed()),
        ))
    }
}

#[tonic::async_trait]
impl Site for SiteService {
    type SupplyStream = BoxStream<'static, Result<FromDestination, Status>>;
    type FetchStream = BoxStream<'static, Result<FromSource, Status>>;

    async fn supply(
        &self,
        request: Request<Streaming<FromSource>>,
    ) -> Result<Replies<FromDestination>, Status> {
        let (name, link, replies) = self.accept(request, false).await.map_err(status_of)?;
        if let Some(inbox) = self.links.inbox.clone() {
            inbox.put(name, link);
        }
        Ok(replies)
    }

    async fn fetch(
        &self,
        request: Request<Streaming<FromDestination>>,
    ) -> Result<Replies<FromSource>, Status> {
        let (name, link, replies) = self.accept(request, true).await.map_err(status_of)?;
        let sender = self.sender.clone();
        let supply = async move { drop(sender.supply(link, &Pacer::default()).await) };
        tokio::spawn(supply.instrument(name.transfer.span()));
        Ok(replies)
    }
}
