//! Carries a [`Failure`] as a call's status, so that its kind survives the network.

use std::{error::Error, io};

use blockferry_model::{
    failure::{Failure, Kind, Result},
    names::{brief, printable},
};
use tonic::{Code, Response, Status, Streaming, metadata::MetadataValue};

use crate as proto;

const KIND_METADATA: &str = "ferry-kind";

/// A call that is under way.
pub trait Call<T>: Future<Output = Result<Response<T>, Status>> + Send + Sized {
    fn reply(self) -> impl Future<Output = Result<T>> + Send {
        async { self.await.map(Response::into_inner).map_err(failure_of) }
    }
}

impl<T, F: Future<Output = Result<Response<T>, Status>> + Send> Call<T> for F {}

/// The next message of a stream, or none at its end. Nothing is lost if this is cancelled.
pub async fn next<T>(messages: &mut Streaming<T>) -> Result<Option<T>> {
    messages.message().await.map_err(failure_of)
}

/// Runs the handler of a call.
pub async fn answer<T>(handler: impl Future<Output = Result<Response<T>>>) -> Result<Response<T>, Status> {
    handler.await.map_err(status_of)
}

pub fn status_of(failure: Failure) -> Status {
    let code = match failure.kind {
        Kind::Usage => Code::InvalidArgument,
        Kind::NotFound => Code::NotFound,
        Kind::Interrupted => Code::Unavailable,
        Kind::Unreachable => Code::FailedPrecondition,
        Kind::NoSpace => Code::ResourceExhausted,
        Kind::Verification => Code::DataLoss,
        Kind::Denied => Code::PermissionDenied,
        Kind::Conflict => Code::Aborted,
        Kind::Other => Code::Internal,
    };
    let mut status = Status::new(code, brief(&failure.message));
    status.metadata_mut().insert(KIND_METADATA, MetadataValue::from_static(failure.kind.name()));
    status
}

pub fn failure_of(status: Status) -> Failure {
    if let Some(kind) = status.metadata().get(KIND_METADATA).and_then(|kind| kind.to_str().ok()) {
        return Kind::named(kind).because(brief(status.message()));
    }
    // No handler wrote this status: it comes from the connection.
    let causes = || std::iter::successors(status.source(), |&cause| cause.source());
    if let Some(failure) = causes().find_map(|cause| cause.downcast_ref::<Failure>()) {
        return failure.clone();
    }
    let cause = printable(&causes().last().map_or_else(|| status.message().into(), ToString::to_string));
    match status.code() {
        Code::Unimplemented => Kind::Other.because(
            "the other end is not a Blockferry that knows this call; if it is an earlier release, upgrade it",
        ),
        Code::OutOfRange => Kind::Usage.because(cause),
        _ if causes().any(is_alert) => {
            Kind::Denied.because(format!("the other end refused these credentials ({cause})"))
        }
        _ => Kind::Interrupted.because(format!("the connection failed: {cause}")),
    }
}

/// Whether this is how a connection reports that the other end has refused it in TLS. A refusal by this machine's own
/// system has the same kind, but carries no text.
fn is_alert(cause: &(dyn Error + 'static)) -> bool {
    let error = cause.downcast_ref::<io::Error>();
    error.is_some_and(|error| error.kind() == io::ErrorKind::PermissionDenied && error.get_ref().is_some())
}

impl From<Failure> for proto::Failure {
    fn from(failure: Failure) -> Self {
        Self { kind: failure.kind.name().into(), message: failure.message }
    }
}

impl From<proto::Failure> for Failure {
    fn from(failure: proto::Failure) -> Self {
        Kind::named(&failure.kind).because(brief(&failure.message))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_survives_the_network() {
        for kind in Kind::all() {
            let failure = kind.because("why");
            assert_eq!(failure_of(status_of(failure.clone())), failure);
            assert_eq!(Failure::from(proto::Failure::from(failure.clone())), failure);
        }
    }

    #[test]
    fn a_message_that_quotes_a_huge_request_still_fits_in_a_trailer() {
        let status = status_of(Kind::Usage.because("é".repeat(1 << 20)));
        // Percent-encoding triples it, and HTTP/2 libraries take 8 KiB of headers at the least.
        assert!(status.message().len() * 3 < 8000);
    }

    #[test]
    fn a_remote_message_cannot_drive_the_terminal() {
        let failure = failure_of(status_of(Kind::Other.because("a\x1b[2Jb")));
        assert_eq!(failure.message, "a\\u{1b}[2Jb");
    }
}
