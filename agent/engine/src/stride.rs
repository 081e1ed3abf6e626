//! How much a round of background work takes on. A reader may have to wait for one, so it is to be short.

use std::time::Duration;

/// It lasts for so many times what a request waits for its first bytes, which is when the link stands idle.
const WAITS: u32 = 4;
const SHORTEST: Duration = Duration::from_millis(300);
const LONGEST: Duration = Duration::from_secs(2);
const FIRST_BLOCKS: u64 = 64;
const MOST_BLOCKS: u64 = 16_384;
/// A reader that waits for the background work itself gains from a busy link, and not from short rounds.
const MOST_STRETCH: u64 = 4;

#[derive(Clone, Copy)]
pub(crate) struct Stride {
    blocks: u64,
    stretch: u64,
}

/// How a round of background work went.
pub(crate) struct Round {
    pub(crate) fetched: u64,
    pub(crate) took: Duration,
    /// From a request to its first bytes.
    pub(crate) wait: Duration,
    pub(crate) kept_a_reader_waiting: bool,
}

impl Stride {
    pub(crate) const FIRST: Self = Self { blocks: FIRST_BLOCKS, stretch: 1 };
    /// With the blocks that are here already, and only need checking.
    pub(crate) const IN_ALL: u64 = MOST_BLOCKS;

    pub(crate) fn blocks_to_fetch(self) -> u64 {
        self.blocks * self.stretch
    }

    /// It grows slowly, since the next round may compress far less.
    pub(crate) fn after(self, round: Round) -> Self {
        let aim = round.wait.saturating_mul(WAITS).clamp(SHORTEST, LONGEST);
        let fitting = round.fetched as f64 * aim.div_duration_f64(round.took.max(Duration::from_millis(1)));
        let least = if round.took > aim { self.blocks / 4 } else { self.blocks };
        let most_stretch = if round.kept_a_reader_waiting { MOST_STRETCH } else { 1 };
        Self {
            blocks: (fitting as u64).clamp(least, 2 * self.blocks).clamp(1, MOST_BLOCKS),
            stretch: most_stretch.min(LONGEST.div_duration_f64(aim) as u64),
        }
    }

    /// A reader has needed what the background work did not bring.
    pub(crate) fn after_a_miss(self) -> Self {
        Self { stretch: 1, ..self }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The stride that rounds settle at, and how long one then takes.
    fn settled(blocks_a_second: f64, wait: f64, kept_a_reader_waiting: bool) -> (Stride, f64) {
        let time = |stride: Stride| wait + stride.blocks_to_fetch() as f64 / blocks_a_second;
        let step = |stride: Stride, _| {
            let [took, wait] = [time(stride), wait].map(Duration::from_secs_f64);
            stride.after(Round { fetched: stride.blocks_to_fetch(), took, wait, kept_a_reader_waiting })
        };
        let stride = (0..20).fold(Stride::FIRST, step);
        (stride, time(stride))
    }

    #[test]
    fn rounds_settle_where_the_link_is_mostly_busy_and_a_reader_waits_little() {
        for (rate, wait) in [(30.0, 0.1), (300.0, 0.1), (3000.0, 0.1), (3000.0, 0.001), (3000.0, 0.4)] {
            let (_, took) = settled(rate, wait, false);
            assert!(wait / took < 0.3 && took < 1.1 * f64::max(0.3, 4.0 * wait), "{rate}, {wait}: {took}");
        }
    }

    #[test]
    fn rounds_that_a_reader_follows_keep_the_link_busy_until_it_misses() {
        let (stride, took) = settled(300.0, 0.1, true);
        assert!((1.2..2.0).contains(&took), "{took}");
        assert!(stride.after_a_miss().blocks_to_fetch() <= 120);
        assert!(settled(300.0, 0.45, true).1 <= LONGEST.as_secs_f64());
    }
}
