//! What both phases of a connection have in common: the stream, and the protocol's rule for strings.

use std::io;

use tokio::io::{AsyncRead, AsyncWrite};

pub(crate) trait Stream: AsyncRead + AsyncWrite + Send + Unpin {}

impl<S: AsyncRead + AsyncWrite + Send + Unpin> Stream for S {}

/// A TCP or Unix connection, with or without TLS.
pub(crate) type Wire = Box<dyn Stream>;

const LONGEST_STRING: usize = 4096;

pub(crate) fn is_string(text: &str) -> bool {
    text.len() <= LONGEST_STRING && !text.contains('\0')
}

/// As much of a text for people as the protocol can carry. Clients hang up on more.
pub(crate) fn clipped(text: &str) -> &[u8] {
    let end = text.floor_char_boundary(text.find('\0').unwrap_or(text.len()).min(LONGEST_STRING));
    &text.as_bytes()[..end]
}

/// Ends a connection whose client cannot be answered.
pub(crate) fn breach(what: &'static str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, what)
}
