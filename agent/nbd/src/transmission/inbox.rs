//! Takes requests off the wire, many in one read.

use std::io;

use bytes::{Buf, BytesMut};
use tokio::io::{AsyncRead, AsyncReadExt};

use super::request::{REQUEST_BYTES, Request};

const BUFFER: usize = 16 * 1024;

pub(super) struct Inbox<R> {
    reader: R,
    buffer: BytesMut,
    /// A request whose header has come, and how much of its payload is still to be thrown away.
    arriving: Option<(Request, usize)>,
}

impl<R: AsyncRead + Unpin> Inbox<R> {
    pub(super) fn new(reader: R) -> Self {
        Self { reader, buffer: BytesMut::with_capacity(BUFFER), arriving: None }
    }

    /// Nothing is lost if this is cancelled. It has no deadline, since a disk may rightly be idle for months.
    pub(super) async fn next(&mut self) -> io::Result<Request> {
        loop {
            if let Some(request) = self.buffered()? {
                return Ok(request);
            }
            // Less than a header is left, so this moves it to the front rather than growing.
            self.buffer.reserve(BUFFER / 2);
            if self.reader.read_buf(&mut self.buffer).await? == 0 {
                return Err(io::ErrorKind::UnexpectedEof.into());
            }
        }
    }

    fn buffered(&mut self) -> io::Result<Option<Request>> {
        if self.arriving.is_none()
            && let Some(header) = self.buffer.first_chunk()
        {
            let request = Request::parse(header)?;
            self.buffer.advance(REQUEST_BYTES);
            let payload = request.payload();
            self.arriving = Some((request, payload));
        }
        if let Some((_, left)) = &mut self.arriving {
            let dropped = self.buffer.len().min(*left);
            self.buffer.advance(dropped);
            *left -= dropped;
        }
        // Clients do not expect a reply to a write that they are still sending.
        Ok(self.arriving.take_if(|(_, left)| *left == 0).map(|(request, _)| request))
    }
}
