//! Joins chunks into frames. A frame's chunks are sent back to back, so their spacing shows the link's rate
//! even while the source cannot fill it.

use std::time::{Duration, Instant};

use blockferry_common::failure::{Malformed, ensure};
use blockferry_proto::{self as proto, Ack};

use crate::delta::MAX_FRAME_BYTES;

const ACK_EVERY_BYTES: u64 = 256 << 10;

#[derive(Default)]
pub(super) struct Arrivals {
    pub(super) frame: Vec<u8>,
    received: u64,
    acknowledged: u64,
    previous: Option<Instant>,
    /// Recent bytes, and the time that they took.
    timed: (u64, Duration),
}

impl Arrivals {
    /// Takes in a chunk, and gives an acknowledgement if one is due.
    pub(super) fn add(&mut self, chunk: &proto::Chunk) -> Result<Option<Ack>, Malformed> {
        ensure(self.frame.len() + chunk.data.len() <= MAX_FRAME_BYTES, "a frame is too long")?;
        self.frame.extend_from_slice(&chunk.data);
        let (now, bytes) = (Instant::now(), chunk.data.len() as u64);
        self.received += bytes;
        if let Some(previous) = std::mem::replace(&mut self.previous, (!chunk.last).then_some(now)) {
            self.timed = (self.timed.0 + bytes, self.timed.1 + (now - previous));
        }
        if self.timed.1 > Duration::from_secs(2) {
            self.timed = (self.timed.0 / 2, self.timed.1 / 2);
        }
        if !chunk.last && self.received - self.acknowledged < ACK_EVERY_BYTES {
            return Ok(None);
        }
        self.acknowledged = self.received;
        let rate = if self.timed.0 < ACK_EVERY_BYTES / 2 {
            0.0
        } else {
            self.timed.0 as f64 / self.timed.1.as_secs_f64()
        };
        Ok(Some(Ack { bytes: self.received, rate: rate as u64 }))
    }
}
