//! Joins chunks into frames. A frame's chunks are sent back to back, so their spacing shows the link's rate
//! even while the source cannot fill it.

use std::time::{Duration, Instant};

use blockferry_model::failure::{Malformed, ensure};
use blockferry_proto::{self as proto, Ack};

const ACK_EVERY_BYTES: u64 = 256 << 10;

#[derive(Default)]
pub(super) struct Arrivals {
    pub(super) frame: Vec<u8>,
    received: u64,
    acknowledged: u64,
    previous: Option<Instant>,
    /// Recent bytes, and the time that they took.
    timed: (u64, Duration),
    /// The longest waits for a chunk, each with its bytes, shortest first. They are not timed: a new connection
    /// pauses for a round trip a few times while it learns how much may be in flight.
    pauses: [(Duration, u64); 3],
}

impl Arrivals {
    /// This end is ready for the next frame. Any time since the last that it took itself was not the link's.
    pub(super) fn resume(&mut self, now: Instant) {
        if self.frame.is_empty() {
            self.previous = self.previous.map(|_| now);
        }
    }

    /// Takes in a chunk of a frame of at `most` so many bytes, and gives an acknowledgement if one is due.
    pub(super) fn add(
        &mut self,
        chunk: &proto::Chunk,
        most: usize,
        now: Instant,
    ) -> Result<Option<Ack>, Malformed> {
        ensure(self.frame.len() + chunk.data.len() <= most, "a frame is too long")?;
        self.frame.extend_from_slice(&chunk.data);
        let bytes = chunk.data.len() as u64;
        self.received += bytes;
        if let Some(previous) =
            std::mem::replace(&mut self.previous, (!chunk.last || chunk.followed).then_some(now))
        {
            let mut wait = (now - previous, bytes);
            if wait > self.pauses[0] {
                std::mem::swap(&mut wait, &mut self.pauses[0]);
                self.pauses.sort_unstable();
            }
            self.timed = (self.timed.0 + wait.1, self.timed.1 + wait.0);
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_rate_is_the_links_whatever_the_pauses_of_a_new_connection() {
        let chunk = proto::Chunk { data: vec![0; 32_000].into(), ..Default::default() };
        for rate in [100_000, 12_500_000] {
            let (mut arrivals, mut now, mut rates) = (Arrivals::default(), Instant::now(), Vec::new());
            for index in 0..100 {
                now += Duration::from_secs_f64(32_000.0 / rate as f64);
                now += Duration::from_millis(if [2, 10, 34].contains(&index) { 100 } else { 0 });
                rates.extend(
                    arrivals
                        .add(&chunk, usize::MAX, now)
                        .unwrap()
                        .map(|ack| ack.rate)
                        .filter(|&told| told > 0),
                );
            }
            assert!(
                !rates.is_empty() && rates.iter().all(|told| told.abs_diff(rate) < rate / 100),
                "{rates:?}"
            );
        }
    }
}
