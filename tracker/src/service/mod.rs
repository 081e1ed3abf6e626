//! The tracker's gRPC service. Every call begins by naming the role that it needs.

mod admin;
mod analysis;
mod announce;
mod attend;
mod deliver;
mod library;
mod queries;
mod rpc;
mod upkeep;

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use blockferry_common::{
    heap,
    metrics::Transfers,
    net::{Caller, Identity, Role},
};
use blockferry_host::task::blocking;
use blockferry_model::{
    failure::{Failure, Kind, Result},
    ids::LibraryId,
    names::SiteName,
};
use blockferry_proto::status::status_of;
use futures::{StreamExt, stream::BoxStream};
use tokio::sync::{mpsc, watch};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status};

use crate::{
    authority::Authority,
    catalog::{Access, Catalog, Jobs, Transaction},
};

/// How often to look for changes whose notices may have been lost.
const LOOK_EVERY: Duration = Duration::from_millis(500);
/// A step that takes longer may have used much memory.
const LONG_STEP: Duration = Duration::from_millis(100);

#[derive(Clone)]
pub(crate) struct Service {
    pub(crate) catalog: Arc<Catalog>,
    /// Where pushes go unless told otherwise.
    pub(crate) default_site: SiteName,
    pub(crate) authority: Option<Arc<Authority>>,
    /// The identity in the tracker's own certificate, which no revocation touches.
    pub(crate) itself: Option<Identity>,
    /// Those that this process saw end.
    pub(crate) transfers: Transfers,
    /// The library that this tracker's callers reach at the address that they reached it by.
    pub(crate) own_library: Option<LibraryId>,
    /// Read once for all the daemons that attend this tracker.
    pub(crate) jobs: watch::Sender<Arc<Jobs>>,
}

type Stream<T> = BoxStream<'static, Result<T, Status>>;

impl Service {
    /// Who is calling, if they have at least this role.
    pub(crate) fn authorize<T>(
        &self,
        request: &Request<T>,
        role: Role,
    ) -> impl Future<Output = Result<Access>> + use<'_, T> {
        let caller = Caller::of(request);
        async move {
            let access = caller.identity()?;
            self.check_standing(&access).await?;
            access.as_ref().map_or(Ok(()), |identity| identity.require(role))?;
            Ok(access)
        }
    }

    /// Guards every service of the tracker's before a request is read, so that outsiders cost no memory.
    pub(crate) fn admit_reader(&self, request: &Request<()>) -> Result<()> {
        let access = Caller::of(request).identity()?;
        let Some(identity) = access.filter(|identity| Some(identity) != self.itself.as_ref()) else {
            return Ok(());
        };
        tokio::task::block_in_place(|| self.catalog.read(|txn| txn.check_standing(&identity)))
    }

    /// Calls that last ask this again and again, so that a revocation ends them.
    async fn check_standing(&self, access: &Access) -> Result<()> {
        match access.clone() {
            Some(identity) if *access != self.itself => {
                self.read(move |txn| txn.check_standing(&identity)).await
            }
            _ => Ok(()),
        }
    }

    /// Works on the catalog, off the runtime's threads.
    pub(crate) async fn with_catalog<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Catalog) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let catalog = self.catalog.clone();
        blocking(move || {
            let (began, result) = (Instant::now(), work(&catalog));
            if began.elapsed() > LONG_STEP {
                heap::trim();
            }
            result
        })
        .await
    }

    pub(crate) async fn read<T: Send + 'static>(
        &self,
        read: impl FnOnce(&mut Transaction) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        self.with_catalog(|catalog| catalog.read(read)).await
    }
}

/// The replies of a streaming call. Sending fails once the caller has gone.
struct Replies<T>(mpsc::Sender<Result<T, Status>>);

impl<T> Replies<T> {
    async fn send(&self, reply: T) -> Result<()> {
        self.0.send(Ok(reply)).await.map_err(|_| gone())
    }
}

/// The name on a caller's certificate, for the log.
fn caller(access: &Access) -> Option<&str> {
    access.as_ref().map(|identity| identity.name.as_str())
}

fn gone() -> Failure {
    Kind::Interrupted.because("the caller has gone")
}

/// Answers a call from a task of its own, whose failure becomes the call's status.
fn streamed<T: Send + 'static, F>(answer: impl FnOnce(Replies<T>) -> F) -> Response<Stream<T>>
where
    F: Future<Output = Result<()>> + Send + 'static,
{
    let (sender, receiver) = mpsc::channel(4);
    let answer = answer(Replies(sender.clone()));
    tokio::spawn(async move {
        if let Err(failure) = answer.await {
            let _ = sender.send(Err(status_of(failure))).await;
        }
    });
    Response::new(ReceiverStream::new(receiver).boxed())
}

fn listed<T: Into<M> + Send + 'static, M: Send + 'static>(items: Vec<T>) -> Response<Stream<M>> {
    Response::new(futures::stream::iter(items).map(|item| Ok(item.into())).boxed())
}
