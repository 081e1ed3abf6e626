//! The error that reaches a user, from whichever machine it arose on.
//!
//! Its kind survives the network, and decides the exit code and whether to try again.

use std::{fmt::Display, io, path::Path};

pub type Result<T, E = Failure> = std::result::Result<T, E>;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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

const KINDS: [(Kind, &str, u8); 9] = [
    (Kind::Usage, "usage", 2),
    (Kind::NotFound, "not-found", 3),
    (Kind::Interrupted, "interrupted", 4),
    (Kind::Unreachable, "unreachable", 4),
    (Kind::NoSpace, "no-space", 4),
    (Kind::Verification, "verification", 5),
    (Kind::Denied, "denied", 6),
    (Kind::Conflict, "conflict", 7),
    (Kind::Other, "other", 1),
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
        KINDS[self as usize].2
    }

    /// A name that a later release has added counts as [`Self::Other`].
    pub fn named(name: &str) -> Self {
        KINDS.iter().find(|row| row.1 == name).map_or(Self::Other, |row| row.0)
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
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
