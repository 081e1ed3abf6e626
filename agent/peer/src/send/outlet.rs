//! Puts encoded frames and parcels on a link, in order and at its pace.

use std::time::Duration;

use blockferry_common::net::Pacer;
use blockferry_model::failure::Result;
use blockferry_proto::{Chunk, FromSource, from_source::Message};
use bytes::Bytes;
use tokio::sync::mpsc;

use super::Gauge;
use crate::link;

pub(super) const CHUNK_BYTES: usize = 32 << 10;
/// A destination gives up a source that is silent, so one that makes it wait sends empty chunks.
pub(super) const SAY_TO_WAIT_EVERY: Duration = Duration::from_secs(2);

#[derive(Clone, Copy)]
pub(super) struct Outlet<'a> {
    pub(super) outgoing: &'a mpsc::Sender<FromSource>,
    pub(super) gauge: &'a Gauge,
    pub(super) pacer: &'a Pacer,
}

/// Where they wait for the link. The gauge bounds that.
pub(super) struct Backlog<'a> {
    queue: mpsc::UnboundedSender<Bytes>,
    gauge: &'a Gauge,
}

impl Backlog<'_> {
    pub(super) fn add(&self, encoded: Bytes) -> Result<()> {
        self.gauge.produced(encoded.len());
        self.queue.send(encoded).map_err(|_| link::closed())
    }
}

impl<'a> Outlet<'a> {
    /// The future sends all that is added to the backlog, and ends when that has been dropped and is empty.
    pub(super) fn open(self) -> (Backlog<'a>, impl Future<Output = Result<()>>) {
        let (queue, mut queued) = mpsc::unbounded_channel::<Bytes>();
        let transmit = async move {
            while let Some(mut encoded) = queued.recv().await {
                while !encoded.is_empty() {
                    let data = encoded.split_to(CHUNK_BYTES.min(encoded.len()));
                    self.admit(data.len()).await;
                    let (last, followed) = (encoded.is_empty(), encoded.is_empty() && !queued.is_empty());
                    self.send(Message::Chunk(Chunk { data, last, followed })).await?;
                }
            }
            Ok(())
        };
        (Backlog { queue, gauge: self.gauge }, transmit)
    }

    /// For one that has not waited in a backlog.
    pub(super) async fn send_chunk(&self, chunk: Chunk) -> Result<()> {
        self.gauge.produced(chunk.data.len());
        self.admit(chunk.data.len()).await;
        self.send(Message::Chunk(chunk)).await
    }

    async fn admit(&self, bytes: usize) {
        // One after the other, the two waits would add up and halve a low rate.
        tokio::join!(self.gauge.admit(bytes), self.pacer.admit(bytes));
    }

    pub(super) async fn send(&self, message: Message) -> Result<()> {
        link::send(self.outgoing, FromSource { message: Some(message) }).await
    }
}
