//! Sends and answers a connection's HTTP/2 pings, to notice a dead link and to keep a slow one's queue short.
//!
//! The HTTP/2 library's own pings serve for neither. It sends one at a time and wants that one answered, so a ping
//! that waits behind data ends a connection on which bytes are still arriving. Every HTTP/2 peer answers pings, so
//! the other end need not do as this one does.

mod flight;
mod frames;
mod silence;

use std::{
    io::{self, IoSlice},
    pin::Pin,
    task::{Context, Poll, ready},
};

use flight::Flight;
use frames::{Frames, Ping};
use silence::Silence;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    time::Instant,
};

use super::{Stream, tls_error};

/// Pings that may wait for the socket. A peer that asks more than this without reading goes unanswered.
const MOST_WAITING: usize = 1024 * Ping::LEN;

/// The stream beneath an HTTP/2 connection. One task must both read and write it.
pub(super) struct Pulse<S> {
    stream: S,
    incoming: Frames,
    outgoing: Frames,
    flight: Flight,
    silence: Silence,
    /// Our own frames, which wait for a gap, and whether any may still be in a buffer of the stream's.
    waiting: Vec<u8>,
    unflushed: bool,
    /// Whether the library waits for bytes. At times it reads nothing until it has written, and holding back that
    /// write would hide the very answer that is to release it.
    listening: bool,
}

impl<S: Stream> Pulse<S> {
    pub(super) fn dialled(stream: S) -> Self {
        Self::new(stream, Frames::of_server(), Frames::of_client())
    }

    pub(super) fn accepted(stream: S) -> Self {
        Self::new(stream, Frames::of_client(), Frames::of_server())
    }

    fn new(stream: S, incoming: Frames, outgoing: Frames) -> Self {
        let (flight, silence, waiting) = (Flight::new(), Silence::new(), Vec::new());
        Self { stream, incoming, outgoing, flight, silence, waiting, unflushed: false, listening: false }
    }

    fn take_in(&mut self, bytes: &mut [u8]) {
        self.silence.heard();
        self.incoming.take_pings(bytes, |ping| match ping {
            Ping::Answer(number) => self.flight.answered(number, Instant::now()),
            Ping::Question(_) if self.waiting.len() >= MOST_WAITING => {}
            Ping::Question(number) => Ping::Answer(number).append_to(&mut self.waiting),
        });
    }

    /// Sends the pings and answers that are due, unless a frame is half written.
    fn poll_pings(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        if !self.outgoing.is_at_gap() {
            return Poll::Ready(Ok(()));
        }
        if self.flight.wants_mark() || (self.silence.wants_ping() && self.waiting.is_empty()) {
            Ping::Question(self.flight.mark(Instant::now())).append_to(&mut self.waiting);
            self.silence.pinged();
        }
        while !self.waiting.is_empty() {
            let written = ready!(Pin::new(&mut self.stream).poll_write(context, &self.waiting))?;
            if written == 0 {
                return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
            }
            self.waiting.drain(..written);
            self.silence.spoke();
            self.unflushed = true;
        }
        if self.unflushed {
            ready!(Pin::new(&mut self.stream).poll_flush(context))?;
            self.unflushed = false;
        }
        Poll::Ready(Ok(()))
    }
}

impl<S: Stream> AsyncRead for Pulse<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let before = buffer.filled().len();
        let read = Pin::new(&mut self.stream).poll_read(context, buffer).map_err(tls_error::classify)?;
        self.listening = read.is_pending();
        if read.is_ready() {
            self.take_in(&mut buffer.filled_mut()[before..]);
        }
        if !self.incoming.is_foreign() {
            self.silence.check(context)?;
            // If the other end has gone, its last words are still to be read.
            let _ = self.poll_pings(context);
        }
        read.map(Ok)
    }
}

impl<S: Stream> AsyncWrite for Pulse<S> {
    fn poll_write(self: Pin<&mut Self>, context: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(context, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        context: &mut Context,
        slices: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        if self.incoming.is_foreign() {
            return Pin::new(&mut self.stream).poll_write_vectored(context, slices);
        }
        self.silence.check(context)?;
        ready!(self.poll_pings(context))?;
        if self.outgoing.is_at_gap() && self.flight.is_full() && std::mem::take(&mut self.listening) {
            return Poll::Pending;
        }
        let written = ready!(Pin::new(&mut self.stream).poll_write_vectored(context, slices))?;
        let mut left = written;
        for slice in slices {
            let part = &slice[..left.min(slice.len())];
            self.outgoing.pass(part);
            left -= part.len();
        }
        self.flight.wrote(written);
        self.silence.spoke();
        Poll::Ready(Ok(written))
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        if !self.incoming.is_foreign() {
            self.silence.check(context)?;
            ready!(self.poll_pings(context))?;
        }
        Pin::new(&mut self.stream).poll_flush(context)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        if !self.incoming.is_foreign() {
            self.silence.check(context)?;
        }
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
