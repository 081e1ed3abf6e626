//! Stands in front of a site, and damages the blocks that sources bring it.
//!
//! It mends each frame's digest, so only the destination's checksum and seals can notice. It reads only frames that
//! were sent with `--compression 0`.

use std::{mem, sync::Arc};

use blockferry_integration::{BLOCK, Port};
use blockferry_proto::{
    Chunk, Frame, FromDestination, FromSource,
    from_source::Message,
    site_client::SiteClient,
    site_server::{Site, SiteServer},
};
use parking_lot::Mutex;
use prost::Message as _;
use tokio::runtime::Runtime;
use tokio_stream::{Stream, StreamExt};
use tonic::{
    Request, Response, Status, Streaming,
    transport::{Channel, Endpoint, Server, server::TcpIncoming},
};

#[derive(Clone, Copy)]
pub(crate) enum Damage {
    FlippedBit,
    SwappedBlocks,
    DroppedBlock,
}

/// What is done to each frame from now on, until it ends.
type Lies = Box<dyn Iterator<Item = Damage> + Send>;

pub(crate) struct Liar {
    lies: Arc<Mutex<Lies>>,
    _runtime: Runtime,
    _port: Port,
}

impl Liar {
    /// Listens on the port that the site at `url` advertises. It is honest until it is told otherwise.
    pub(crate) fn new(port: Port, url: String) -> Self {
        let runtime = Runtime::new().unwrap();
        let lies = Arc::new(Mutex::<Lies>::new(Box::new(std::iter::empty())));
        let inside = runtime.enter();
        let site = SiteClient::new(Endpoint::from_shared(url).unwrap().connect_lazy());
        let calls = TcpIncoming::bind(port.address()).unwrap().with_nodelay(Some(true));
        let service = SiteServer::new(GoBetween { site, lies: lies.clone() });
        runtime.spawn(Server::builder().serve_with_incoming(service, calls));
        drop(inside);
        Self { lies, _runtime: runtime, _port: port }
    }

    /// Damages the next frames, one for each item.
    pub(crate) fn tell(&self, lies: impl IntoIterator<Item = Damage, IntoIter: Send + 'static>) {
        *self.lies.lock() = Box::new(lies.into_iter());
    }
}

struct GoBetween {
    site: SiteClient<Channel>,
    lies: Arc<Mutex<Lies>>,
}

#[tonic::async_trait]
impl Site for GoBetween {
    type SupplyStream = Streaming<FromDestination>;
    type FetchStream = Streaming<FromSource>;

    async fn supply(
        &self,
        request: Request<Streaming<FromSource>>,
    ) -> Result<Response<Self::SupplyStream>, Status> {
        let lies = self.lies.clone();
        self.site.clone().supply(request.map(|messages| falsify(until_broken(messages), lies))).await
    }

    async fn fetch(
        &self,
        request: Request<Streaming<FromDestination>>,
    ) -> Result<Response<Self::FetchStream>, Status> {
        self.site.clone().fetch(request.map(until_broken)).await
    }
}

fn until_broken<T>(messages: Streaming<T>) -> impl Stream<Item = T> {
    messages.map_while(Result::ok)
}

/// Holds a frame's chunks back until it is whole, and passes it on as one. So a frame must be small enough for a
/// source to send it unacknowledged.
fn falsify(
    messages: impl Stream<Item = FromSource>,
    lies: Arc<Mutex<Lies>>,
) -> impl Stream<Item = FromSource> {
    let mut frame = Vec::new();
    messages.filter_map(move |mut passing| {
        if let Some(Message::Chunk(Chunk { data, last, .. })) = &mut passing.message
            && (*last || !data.is_empty())
        {
            frame.extend_from_slice(data);
            if !*last {
                return None;
            }
            let whole = mem::take(&mut frame);
            *data = match lies.lock().next() {
                Some(damage) => damage.done_to(&whole).into(),
                None => whole.into(),
            };
        }
        Some(passing)
    })
}

impl Damage {
    fn done_to(self, encoded: &[u8]) -> Vec<u8> {
        let mut frame = Frame::decode(encoded).unwrap();
        assert!(!frame.compressed && frame.pieces.is_empty(), "the frame's blocks are not in the clear");
        let blocks = frame.literals.as_chunks_mut::<BLOCK>().0;
        match self {
            Self::SwappedBlocks if blocks.len() > 1 => blocks.swap(0, 1),
            Self::FlippedBit | Self::SwappedBlocks => blocks[0][0] ^= 1,
            Self::DroppedBlock => blocks[0].fill(0),
        }
        frame.digest = blake3::hash(&frame.literals).as_bytes()[..frame.digest.len()].into();
        frame.encode_to_vec()
    }
}
