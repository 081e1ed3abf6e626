//! Classifies what TLS reports on an open connection. The HTTP/2 library passes on only an error's kind and its text.

use std::io::{Error, ErrorKind};

/// An alert from the other end becomes `PermissionDenied`, by which a call's failure is known to be a refusal.
pub(super) fn classify(error: Error) -> Error {
    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(alert @ rustls::Error::AlertReceived(_)) => {
            Error::new(ErrorKind::PermissionDenied, alert.to_string())
        }
        // For this, rustls addresses programmers, and links to its manual.
        _ if error.kind() == ErrorKind::UnexpectedEof => Error::new(error.kind(), "the other end went away"),
        _ => error,
    }
}
