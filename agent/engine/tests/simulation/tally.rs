//! Counts what a run has been through, so that one which tests little cannot pass.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
};

/// Eight vices of a source, five breakdowns, and four other mishaps.
const KINDS: usize = 17;
/// With fewer transfers, a rare step or fault may not come up.
const SHORT: u64 = 500;
const LONG: u64 = 50_000;

#[derive(Default)]
pub(crate) struct Tally {
    /// Images that were brought in, each in as many runs as it took.
    pub(crate) transfers: u64,
    /// Those that a fault really struck.
    pub(crate) faulted: u64,
    /// Of those, the ones whose last run used blocks of an earlier one, fetched spans again, or did either.
    pub(crate) resumed: u64,
    pub(crate) repaired: u64,
    pub(crate) recovered: u64,
    pub(crate) frames: u64,
    pub(crate) faults: BTreeMap<String, u64>,
    pub(crate) steps: BTreeSet<String>,
    pub(crate) crashed_at: BTreeSet<String>,
    /// A line for each run.
    pub(crate) trace: Vec<String>,
}

impl Tally {
    pub(crate) fn struck(&mut self, fault: impl fmt::Debug) {
        *self.faults.entry(format!("{fault:?}")).or_default() += 1;
    }

    /// Leaves the trace out.
    pub(crate) fn add(&mut self, other: Self) {
        self.transfers += other.transfers;
        self.faulted += other.faulted;
        self.resumed += other.resumed;
        self.repaired += other.repaired;
        self.recovered += other.recovered;
        self.frames += other.frames;
        other.faults.into_iter().for_each(|(fault, count)| *self.faults.entry(fault).or_default() += count);
        self.steps.extend(other.steps);
        self.crashed_at.extend(other.crashed_at);
    }

    pub(crate) fn assert_thorough(&self) {
        if self.faulted >= SHORT {
            assert!(3 * self.recovered >= self.faulted, "fewer than a third resumed or repaired");
            assert!(self.frames >= 10 * self.transfers, "the images have too few frames");
            assert_eq!(self.faults.len(), KINDS, "some fault never struck");
            assert!(2 * self.crashed_at.len() > self.steps.len(), "most steps never saw a crash");
        }
        if self.faulted >= LONG {
            assert_eq!(self.crashed_at, self.steps, "some step never saw a crash");
        }
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { transfers, faulted, resumed, repaired, recovered, .. } = self;
        writeln!(
            formatter,
            "{faulted} faulted transfers of {transfers}, with {} frames each",
            self.frames / transfers
        )?;
        writeln!(formatter, "{resumed} resumed, {repaired} repaired, {recovered} did either")?;
        writeln!(
            formatter,
            "crashes at {} of {} steps: {:?}",
            self.crashed_at.len(),
            self.steps.len(),
            self.crashed_at
        )?;
        write!(formatter, "{:?}", self.faults)
    }
}
