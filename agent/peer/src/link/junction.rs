//! Joins the two ends of a link that have both dialled this site. What each says becomes the other's answer, so nothing
//! is stored, and the slower end holds the faster back.

use std::collections::HashMap;

use blockferry_model::failure::{Kind, Result};
use blockferry_proto::{FromDestination, FromSource, hello};
use futures::{StreamExt, stream::BoxStream};
use parking_lot::Mutex;
use tokio::sync::oneshot;
use tonic::{Request, Response, Status, Streaming};

use super::{CALLER_METADATA, Grant, LinkName, dial::LINK_TIMEOUT};

/// One direction of a link, with what its end has said of itself.
pub(crate) type Messages<T> = Response<BoxStream<'static, Result<T, Status>>>;

/// One end's place at a meeting.
struct Seat<Says, Hears> {
    says: oneshot::Sender<Messages<Says>>,
    hears: oneshot::Receiver<Messages<Hears>>,
}

type Vacancies<Says, Hears> = Mutex<HashMap<LinkName, Seat<Says, Hears>>>;

/// The places that are kept for ends that have yet to come.
#[derive(Default)]
pub(crate) struct Junction {
    sources: Vacancies<FromSource, FromDestination>,
    destinations: Vacancies<FromDestination, FromSource>,
    door: Mutex<()>,
}

impl Junction {
    pub(crate) async fn seat_source(
        &self,
        name: LinkName,
        call: Request<Streaming<FromSource>>,
        grant: Grant,
    ) -> Result<Messages<FromDestination>> {
        self.take(name, &self.sources, &self.destinations).meet(call, grant).await
    }

    pub(crate) async fn seat_destination(
        &self,
        name: LinkName,
        call: Request<Streaming<FromDestination>>,
        grant: Grant,
    ) -> Result<Messages<FromSource>> {
        self.take(name, &self.destinations, &self.sources).meet(call, grant).await
    }

    /// The place that the other end keeps, or else a new one, and then one is kept for that.
    fn take<A, B>(&self, name: LinkName, own: &Vacancies<A, B>, others: &Vacancies<B, A>) -> Seat<A, B> {
        let _one_at_a_time = self.door.lock();
        let (mut own, mut others) = (own.lock(), others.lock());
        own.retain(|_, seat| !seat.says.is_closed());
        others.retain(|_, seat| !seat.says.is_closed());
        own.remove(&name).unwrap_or_else(|| {
            let ((says, heard), (said, hears)) = (oneshot::channel(), oneshot::channel());
            others.insert(name, Seat { says: said, hears: heard });
            Seat { says, hears }
        })
    }
}

impl<Says: Send + 'static, Hears> Seat<Says, Hears> {
    async fn meet(self, call: Request<Streaming<Says>>, grant: Grant) -> Result<Messages<Hears>> {
        let (metadata, _, messages) = call.into_parts();
        let mut said = Response::new(messages.take_until(async move { grant.withdrawn().await }).boxed());
        hello::pass_on(&hello::heard(&metadata), said.metadata_mut());
        if let Some(counts) = metadata.get(CALLER_METADATA) {
            said.metadata_mut().insert(CALLER_METADATA, counts.clone());
        }
        // If the other end has left, that shows next.
        let _ = self.says.send(said);
        let heard = tokio::time::timeout(LINK_TIMEOUT, self.hears).await;
        let heard =
            heard.map_err(|_| Kind::Unreachable.because("the other end has not come to the relay"))?;
        heard.map_err(|_| Kind::Interrupted.because("the other end has left the relay"))
    }
}
