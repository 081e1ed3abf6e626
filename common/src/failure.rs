//! The error that reaches a user, from whichever machine it arose on.
//!
//! Its kind survives the network, and decides the exit code and whether to try again.

use std::{error::Error, fmt::Display, io, path::Path};

use blockferry_proto as proto;
use serde::{Deserialize, Serialize};
use tonic::{Code, Status, metadata::MetadataValue};

use crate::names::{brief, printable};

pub type Result<T, E = Failure> = std::result::Result<T, E>;

const KIND_METADATA: &str = "ferry-kind";

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    Usage,
    NotFound,
    /// A process or a link went away. Trying again needs no one's help.
    Interrupted,
    Unreachable,
    NoSpace,
    Verification,
    Denied,
    Conflict,
    Other,
}

const KINDS: [(Kind, &str, Code, u8); 9] = [
    (Kind::Usage, "usage", Code::InvalidArgument, 2),
    (Kind::NotFound, "not-found", Code::NotFound, 3),
    (Kind::Interrupted, "interrupted", Code::Unavailable, 4),
    (Kind::Unreachable, "unreachable", Code::FailedPrecondition, 4),
    (Kind::NoSpace, "no-space", Code::ResourceExhausted, 4),
    (Kind::Verification, "verification", Code::DataLoss, 5),
    (Kind::Denied, "denied", Code::PermissionDenied, 6),
    (Kind::Conflict, "conflict", Code::Aborted, 7),
    (Kind::Other, "other", Code::Internal, 1),
];

impl Kind {
    pub fn because(self, message: impl Display) -> Failure {
        Failure { kind: self, message: message.to_string() }
    }

    pub fn all() -> impl Iterator<Item = Self> {
        KINDS.into_iter().map(|row| row.0)
    }

    pub fn name(self) -> &'static str {
        KINDS[self as usize].1
    }

    pub fn exit_code(self) -> u8 {
        KINDS[self as usize].3
    }

    fn named(name: &str) -> Self {
        KINDS.iter().find(|row| row.1 == name).map_or(Self::Other, |row| row.0)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize, thiserror::Error)]
#[error("{message}")]
pub struct Failure {
    pub kind: Kind,
    pub message: String,
}

impl Failure {
    /// Puts what was being done, or where, before the message.
    pub fn during(self, context: impl Display) -> Self {
        self.kind.because(format!("{context}: {}", self.message))
    }
}

/// Data from the network or a file that breaks a rule of its format.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct Malformed(pub &'static str);

pub fn ensure(holds: bool, otherwise: &'static str) -> Result<(), Malformed> {
    if holds { Ok(()) } else { Err(Malformed(otherwise)) }
}

/// A field that protobuf lets a sender leave out, and the contract does not.
pub fn required<T>(field: Option<T>) -> Result<T, Malformed> {
    field.ok_or(Malformed("a required field is missing"))
}

pub fn fixed<const N: usize>(bytes: &[u8]) -> Result<[u8; N], Malformed> {
    bytes.try_into().map_err(|_| Malformed("a hash has the wrong length"))
}

impl From<Malformed> for Failure {
    fn from(malformed: Malformed) -> Self {
        Kind::Usage.because(format!("malformed message: {malformed}"))
    }
}

impl From<std::convert::Infallible> for Failure {
    fn from(never: std::convert::Infallible) -> Self {
        match never {}
    }
}

/// Names the file that an I/O error is about.
pub trait OnFile<T> {
    fn on(self, action: &str, path: &Path) -> Result<T>;
}

impl<T, E: Into<io::Error>> OnFile<T> for Result<T, E> {
    fn on(self, action: &str, path: &Path) -> Result<T> {
        use io::ErrorKind::*;
        self.map_err(|error| {
            let error = error.into();
            let (kind, advice) = match error.kind() {
                NotFound => (Kind::NotFound, ""),
                PermissionDenied | ReadOnlyFilesystem => (Kind::Denied, ""),
                TimedOut => (Kind::Interrupted, ""),
                StorageFull | QuotaExceeded => (Kind::NoSpace, "; make room and run the command again"),
                _ => (Kind::Other, ""),
            };
            kind.because(format!("cannot {action} {}: {error}{advice}", path.display()))
        })
    }
}

impl From<Failure> for Status {
    fn from(failure: Failure) -> Self {
        let mut status = Self::new(KINDS[failure.kind as usize].2, brief(&failure.message));
        status.metadata_mut().insert(KIND_METADATA, MetadataValue::from_static(failure.kind.name()));
        status
    }
}

impl From<Status> for Failure {
    fn from(status: Status) -> Self {
        if let Some(kind) = status.metadata().get(KIND_METADATA).and_then(|kind| kind.to_str().ok()) {
            return Kind::named(kind).because(brief(status.message()));
        }
        // No handler wrote this status: it comes from the connection.
        let causes = || std::iter::successors(status.source(), |&cause| cause.source());
        if let Some(failure) = causes().find_map(|cause| cause.downcast_ref::<Self>()) {
            return failure.clone();
        }
        let cause = printable(&causes().last().map_or_else(|| status.message().into(), ToString::to_string));
        match status.code() {
            Code::Unimplemented => {
                Kind::Other.because("the other end is not a Blockferry that knows this call")
            }
            Code::OutOfRange => Kind::Usage.because(cause),
            _ if cause.contains("received fatal alert") => {
                Kind::Denied.because(format!("the other end refused these credentials ({cause})"))
            }
            _ if cause.contains("404 Not Found") => Kind::Other
                .because("the other end is a web server; give the port of --listen, not that of --http"),
            // Here rustls addresses programmers, and links to its manual.
            _ if cause.contains("close_notify") => {
                Kind::Interrupted.because("the connection failed: the other end went away")
            }
            _ => Kind::Interrupted.because(format!("the connection failed: {cause}")),
        }
    }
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
        for (kind, ..) in KINDS {
            let failure = kind.because("why");
            assert_eq!(Failure::from(Status::from(failure.clone())), failure);
            assert_eq!(Failure::from(proto::Failure::from(failure.clone())), failure);
        }
    }

    #[test]
    fn a_message_that_quotes_a_huge_request_still_fits_in_a_trailer() {
        let status = Status::from(Kind::Usage.because("é".repeat(1 << 20)));
        // Percent-encoding triples it, and HTTP/2 libraries take 8 KiB of headers at the least.
        assert!(status.message().len() * 3 < 8000);
    }

    #[test]
    fn a_remote_message_cannot_drive_the_terminal() {
        let failure = Failure::from(Status::from(Kind::Other.because("a\x1b[2Jb")));
        assert_eq!(failure.message, "a\\u{1b}[2Jb");
    }
}
