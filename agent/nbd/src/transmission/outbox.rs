//! Puts replies on the wire, many in one write, and gives up on a client that does not take them.

use std::{
    collections::VecDeque,
    io::{self, IoSlice},
};

use bytes::Buf;
use tokio::{
    io::{AsyncWrite, AsyncWriteExt},
    time::{Instant, error::Elapsed, timeout, timeout_at},
};

use super::{budget::Grant, reply::Reply};
use crate::limits::{LEAST_PROGRESS, REPLY_PATIENCE};

/// Two for each reply.
const SLICES_PER_WRITE: usize = 64;

pub(super) struct Outbox<'a, W> {
    writer: W,
    queue: VecDeque<(Reply, Option<Grant<'a>>)>,
    /// TLS may hold back the end of what it was given.
    needs_flush: bool,
    deadline: Instant,
    /// Bytes sent since the deadline was set.
    progress: usize,
}

impl<'a, W: AsyncWrite + Unpin> Outbox<'a, W> {
    pub(super) fn new(writer: W) -> Self {
        Self { writer, queue: VecDeque::new(), needs_flush: false, deadline: Instant::now(), progress: 0 }
    }

    pub(super) fn len(&self) -> usize {
        self.queue.len()
    }

    pub(super) fn is_idle(&self) -> bool {
        self.queue.is_empty() && !self.needs_flush
    }

    pub(super) fn push(&mut self, reply: (Reply, Option<Grant<'a>>)) {
        if self.is_idle() {
            self.renew_deadline();
        }
        self.queue.push_back(reply);
    }

    /// One write, or the flush after the last. Nothing is lost if this is cancelled.
    pub(super) async fn send_some(&mut self) -> io::Result<()> {
        if self.queue.is_empty() {
            timeout_at(self.deadline, self.writer.flush()).await.map_err(stalled)??;
            self.needs_flush = false;
            return Ok(());
        }
        let mut slices = [IoSlice::new(&[]); SLICES_PER_WRITE];
        let mut filled = 0;
        for (reply, _) in self.queue.iter().take(SLICES_PER_WRITE / 2) {
            filled += reply.chunks_vectored(&mut slices[filled..]);
        }
        match timeout_at(self.deadline, self.writer.write_vectored(&slices[..filled]))
            .await
            .map_err(stalled)??
        {
            0 => return Err(io::ErrorKind::WriteZero.into()),
            sent => self.advance(sent),
        }
        Ok(())
    }

    pub(super) async fn close(&mut self) -> io::Result<()> {
        timeout(REPLY_PATIENCE, self.writer.shutdown()).await.map_err(stalled)?
    }

    fn advance(&mut self, mut sent: usize) {
        self.needs_flush = true;
        self.progress += sent;
        let before = self.queue.len();
        while let Some((reply, _)) = self.queue.front_mut() {
            if sent < reply.remaining() {
                reply.advance(sent);
                break;
            }
            sent -= reply.remaining();
            self.queue.pop_front();
        }
        if self.queue.len() < before || self.progress >= LEAST_PROGRESS {
            self.renew_deadline();
        }
    }

    fn renew_deadline(&mut self) {
        (self.deadline, self.progress) = (Instant::now() + REPLY_PATIENCE, 0);
    }
}

fn stalled(_: Elapsed) -> io::Error {
    io::Error::new(io::ErrorKind::TimedOut, "it does not take its replies")
}
