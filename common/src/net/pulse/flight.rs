//! Decides how much may be on its way: what the link carries in a few seconds.
//!
//! TCP cannot, once a proxy acknowledges megabytes that it has yet to send on. Whatever is written after them,
//! such as the renewal of a lease, would wait for minutes.

use std::{collections::VecDeque, time::Duration};

use tokio::time::Instant;

use crate::net::WINDOW;

/// Longer than any round trip, so that the link stays full, and far shorter than any lease.
const QUEUE: Duration = Duration::from_secs(3);
/// That much of the slowest link, of 64 kbit/s.
const LEAST: u64 = 24_000;
const FIRST: u64 = 64 << 10;
/// HTTP/2 itself allows no more.
const MOST: u64 = 2 * WINDOW as u64;
/// A shaper lets a short burst pass at full speed, so a few fast bytes prove little.
const GROWTH: f64 = 16.0;
const MARKS_PER_LIMIT: u64 = 4;

/// A ping, whose answer shows that all before it has arrived.
struct Mark {
    written: u64,
    in_flight: u64,
    sent: Instant,
}

pub(super) struct Flight {
    written: u64,
    arrived: u64,
    limit: u64,
    marks: VecDeque<Mark>,
}

impl Flight {
    pub(super) fn new() -> Self {
        Self { written: 0, arrived: 0, limit: FIRST, marks: VecDeque::new() }
    }

    pub(super) fn wrote(&mut self, bytes: usize) {
        self.written += bytes as u64;
    }

    pub(super) fn is_full(&self) -> bool {
        self.written - self.arrived >= self.limit
    }

    /// While it is full there is always a mark to wait for, since this much is less than the limit.
    pub(super) fn wants_mark(&self) -> bool {
        self.unmarked() >= self.limit / MARKS_PER_LIMIT
    }

    fn unmarked(&self) -> u64 {
        self.written - self.marks.back().map_or(self.arrived, |mark| mark.written)
    }

    /// The number for a ping that is sent now.
    pub(super) fn mark(&mut self, now: Instant) -> u64 {
        let Self { written, arrived, .. } = *self;
        if self.wants_mark() {
            self.marks.push_back(Mark { written, in_flight: written - arrived, sent: now });
        }
        written
    }

    pub(super) fn answered(&mut self, number: u64, now: Instant) {
        while let Some(mark) = self.marks.pop_front_if(|mark| mark.written <= number) {
            let took = now - mark.sent;
            let fitting = (mark.in_flight as f64 * QUEUE.div_duration_f64(took).min(GROWTH)) as u64;
            // A quick answer to a few bytes does not show that more would be too many.
            let limit = if took < QUEUE { fitting.max(self.limit) } else { fitting };
            (self.arrived, self.limit) = (mark.written, limit.clamp(LEAST, MOST));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FRAME: usize = 32 << 10;

    /// Sends for a minute into a queue without end. Gives the share of the time for which the link was busy,
    /// and the longest that anything waited for it.
    fn simulate(bytes_per_second: f64, round_trip: Duration) -> (f64, Duration) {
        let (mut flight, mut answers, start) = (Flight::new(), VecDeque::new(), Instant::now());
        let (mut now, mut free, mut longest) = (start, start, Duration::ZERO);
        while now < start + Duration::from_secs(60) {
            while !flight.is_full() {
                longest = longest.max(free - now);
                free = free.max(now) + Duration::from_secs_f64(FRAME as f64 / bytes_per_second);
                flight.wrote(FRAME);
                if flight.wants_mark() {
                    answers.push_back((free + round_trip, flight.mark(now)));
                }
            }
            let (at, number) = answers.pop_front().expect("a full link has a mark to wait for");
            flight.answered(number, at);
            now = at;
        }
        (flight.written as f64 / bytes_per_second / (free - start).as_secs_f64(), longest)
    }

    #[test]
    fn a_link_of_any_rate_is_kept_busy_and_its_queue_short() {
        for (rate, millis) in [(8e3, 200), (4e4, 50), (1e6, 700), (12.5e6, 50), (125e6, 130)] {
            let (busy, longest) = simulate(rate, Duration::from_millis(millis));
            assert!(busy > 0.95 && longest < 2 * QUEUE, "at {rate} B/s: {busy}, {longest:?}");
        }
    }
}
