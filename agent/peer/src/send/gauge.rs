//! Watches a link, to keep it full and to compress as hard as there is time for.

use std::time::Duration;

use blockferry_codec::{Levels, Strength};
use blockferry_common::net::{Pacer, WINDOW};
use blockferry_model::delivery::{Level, Rate};
use blockferry_proto::Ack;
use tokio::sync::watch;

/// Bytes a second, until the destination has measured the link.
const ASSUMED_RATE: u64 = 12_500_000;
/// Compressed bytes that may wait for the link or be on it.
const MAX_BACKLOG: u64 = 2 * WINDOW as u64;

/// For each backlog, in seconds of the link's time, the levels for new and for edited blocks. A stronger level
/// takes longer, so the backlog settles where the cores just keep up with the link; each step leaves time to
/// finish a frame at its level.
/// Bytes count for more than time, so no link gets less than level 3.
const LEVELS: [(f64, i32, i32); 6] =
    [(0.0, 3, 3), (0.35, 6, 3), (0.7, 9, 3), (1.3, 12, 9), (2.6, 16, 16), (5.0, 19, 19)];

/// The same for parcels, whose search follows their level.
const PARCEL_LEVELS: [(f64, i32); 6] = [(0.0, 3), (0.2, 6), (0.45, 9), (1.2, 12), (4.0, 16), (8.0, 19)];
/// Below this many bytes a second, a study of the blocks saves more time than it takes.
pub(super) const SLOW_RATE: u64 = 4_000_000;
/// So many bytes may be on their way before the rate is known.
const PROBE_BYTES: u64 = 1 << 20;

#[derive(Default)]
struct Readings {
    /// Bytes of frames that have been compressed, put on the link, and received.
    produced: u64,
    sent: u64,
    acknowledged: u64,
    rate: Option<u64>,
    pacer: Pacer,
}

impl Readings {
    fn backlog(&self) -> u64 {
        self.produced - self.acknowledged
    }
}

#[derive(Default)]
pub(super) struct Gauge(watch::Sender<Readings>);

impl Gauge {
    pub(super) fn acknowledge(&self, ack: Ack) {
        self.0.send_modify(|readings| {
            readings.acknowledged = ack.bytes.min(readings.sent);
            readings.rate = Some(ack.rate).filter(|&rate| rate > 0).or(readings.rate);
        });
    }

    pub(super) fn set_pace(&self, rate: Option<Rate>) {
        self.0.send_modify(|readings| {
            readings.pacer = Pacer::new(rate);
            readings.rate = readings.rate.or(rate.map(|rate| rate.0.get()));
        });
    }

    pub(super) fn produced(&self, bytes: usize) {
        self.0.send_modify(|readings| readings.produced += bytes as u64);
    }

    /// The bytes that wait for the link or are on it.
    pub(super) fn backlog(&self) -> u64 {
        self.0.borrow().backlog()
    }

    pub(super) fn knows_rate(&self) -> bool {
        self.0.borrow().rate.is_some()
    }

    pub(super) fn likely_rate(&self) -> u64 {
        self.0.borrow().rate.unwrap_or(ASSUMED_RATE)
    }

    /// Waits for the rate, if enough is on its way to show that.
    pub(super) async fn is_slow(&self) -> bool {
        self.wait(|readings| readings.rate.is_some() || readings.backlog() < PROBE_BYTES).await;
        self.likely_rate() < SLOW_RATE
    }

    /// Waits until another frame or parcel is worth making.
    pub(super) async fn room(&self) {
        self.wait(|readings| readings.backlog() < MAX_BACKLOG).await;
    }

    /// Waits for room, and says how hard to compress a frame.
    pub(super) async fn next_levels(&self) -> Levels {
        self.room().await;
        levels_for(self.backlog(), self.likely_rate())
    }

    pub(super) fn strength(&self) -> Strength {
        let seconds = self.backlog() as f64 / self.likely_rate() as f64;
        Level(PARCEL_LEVELS.iter().rfind(|step| step.0 <= seconds).unwrap_or(&PARCEL_LEVELS[0]).1).into()
    }

    /// Waits until `bytes` more may go. What is unacknowledged is what a cut link makes us send twice.
    pub(super) async fn admit(&self, bytes: usize) {
        self.wait(|readings| readings.sent - readings.acknowledged < WINDOW.into()).await;
        let pacer = self.0.borrow().pacer.clone();
        pacer.admit(bytes).await;
        self.0.send_modify(|readings| readings.sent += bytes as u64);
    }

    /// Resolves once nothing has been sent for a whole `period`.
    pub(super) async fn stands_still_for(&self, period: Duration) {
        loop {
            let before = self.0.borrow().sent;
            tokio::time::sleep(period).await;
            if self.0.borrow().sent == before {
                return;
            }
        }
    }

    async fn wait(&self, ready: impl FnMut(&Readings) -> bool) {
        // This cannot fail while `self` holds the sender.
        let _ = self.0.subscribe().wait_for(ready).await;
    }
}

fn levels_for(backlog: u64, rate: u64) -> Levels {
    let seconds = backlog as f64 / rate as f64;
    let (_, new, edited) = *LEVELS.iter().rfind(|step| step.0 <= seconds).unwrap_or(&LEVELS[0]);
    Levels { new: Level(new), edited: Level(edited) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn compression_follows_the_backlog_and_is_never_below_level_3() {
        let slow: Vec<_> = (0..=32).map(|megabytes| levels_for(megabytes << 20, 1_000_000)).collect();
        assert!(slow.is_sorted());
        assert_eq!((slow[0], slow[32]), (Level(3).into(), Level(19).into()));
        assert_eq!(levels_for(0, u64::MAX), Level(3).into());
    }
}
