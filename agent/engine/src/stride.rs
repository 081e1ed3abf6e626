//! How much a round of background work takes on. A reader may have to wait for one, so it is to be short.

use std::time::Duration;

/// It lasts for so many times what a request waits for its first bytes, which is when the link stands idle.
const WAITS: u32 = 4;
const SHORTEST: Duration = Duration::from_millis(300);
const LONGEST: Duration = Duration::from_secs(2);
const FIRST_BLOCKS: u64 = 64;
const MOST_BLOCKS: u64 = 16_384;

/// In blocks.
#[derive(Clone, Copy)]
pub(crate) struct Stride {
    pub(crate) to_fetch: u64,
}

impl Stride {
    pub(crate) const FIRST: Self = Self { to_fetch: FIRST_BLOCKS };
    /// With those that are here already, and only need checking.
    pub(crate) const IN_ALL: u64 = MOST_BLOCKS;

    /// After a round that `fetched` so many blocks. It grows slowly, since the next may compress far less.
    pub(crate) fn next(self, fetched: u64, took: Duration, wait: Duration) -> Self {
        let share =
            wait.saturating_mul(WAITS).clamp(SHORTEST, LONGEST).as_secs_f64() / took.as_secs_f64().max(0.001);
        let fitting = (fetched as f64 * share) as u64;
        let to_fetch = if share < 1.0 {
            fitting.max(self.to_fetch / 4)
        } else {
            fitting.clamp(self.to_fetch, 2 * self.to_fetch)
        };
        Self { to_fetch: to_fetch.clamp(1, MOST_BLOCKS) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn rounds_settle_where_the_link_is_mostly_busy_and_a_reader_waits_little() {
        for (blocks_a_second, wait) in
            [(30.0, 0.1), (300.0, 0.1), (3000.0, 0.1), (3000.0, 0.001), (3000.0, 0.4)]
        {
            let time = |stride: Stride| wait + stride.to_fetch as f64 / blocks_a_second;
            let step = |stride: Stride, _| {
                stride.next(
                    stride.to_fetch,
                    Duration::from_secs_f64(time(stride)),
                    Duration::from_secs_f64(wait),
                )
            };
            let took = time((0..20).fold(Stride::FIRST, step));
            assert!(
                wait / took < 0.3 && took < 1.1 * f64::max(0.3, 4.0 * wait),
                "{blocks_a_second}, {wait}: {took}"
            );
        }
    }
}
