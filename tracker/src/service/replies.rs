//! The forms that answers take.

use blockferry_model::failure::{Failure, Kind, Result};
use blockferry_proto::status::status_of;
use futures::{StreamExt, stream::BoxStream};
use tokio::sync::mpsc;
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Response, Status};

pub(super) type Reply<T> = Result<Response<T>, Status>;
pub(super) type Stream<T> = BoxStream<'static, Result<T, Status>>;

/// The replies of a streaming call. Sending fails once the caller has gone.
pub(super) struct Replies<T>(pub(super) mpsc::Sender<Result<T, Status>>);

impl<T> Replies<T> {
    pub(super) async fn send(&self, reply: T) -> Result<()> {
        self.0.send(Ok(reply)).await.map_err(|_| gone())
    }
}

pub(super) fn gone() -> Failure {
    Kind::Interrupted.because("the caller has gone")
}

/// Answers a call from a task of its own, whose failure becomes the call's status.
pub(super) fn streamed<T: Send + 'static, F>(answer: impl FnOnce(Replies<T>) -> F) -> Response<Stream<T>>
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

pub(super) fn listed<T: Into<M> + Send + 'static, M: Send + 'static>(items: Vec<T>) -> Response<Stream<M>> {
    Response::new(futures::stream::iter(items).map(|item| Ok(item.into())).boxed())
}

pub(super) async fn unary<T>(handler: impl Future<Output = Result<T>>) -> Reply<T> {
    handler.await.map(Response::new).map_err(status_of)
}
