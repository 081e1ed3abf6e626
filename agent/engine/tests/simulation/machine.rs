//! The destination's machine: it decides when work runs, and how each of the library's steps goes.

use std::{collections::BTreeSet, fs::File, io, panic::resume_unwind, path::Path, sync::Arc, time::Duration};

use blockferry_engine::Spawn;
use blockferry_host::fault;
use parking_lot::Mutex;
use rand::{prelude::*, rngs::SmallRng};
use rustix::io::Errno;

use crate::disk::Durable;

const READ: &str = "disk.read";
/// These come once for each piece of data. Only some of their passes count, or the later steps would hardly be reached.
const REPEATED: [&str; 3] = ["target.write", "manifest.write", READ];

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Breakdown {
    Kill,
    PowerCut,
    /// From that step on, until the run is over.
    FullDisk,
    FailedWrite,
    /// From that read on, until the run is over.
    FailedReads,
}

/// What a crash unwinds with.
pub(crate) struct Crash;

pub(crate) struct Machine(Mutex<State>);

struct State {
    rng: SmallRng,
    durable: Durable,
    /// With the number of steps that go well first.
    due: Option<(Breakdown, u32)>,
    struck: Option<(Breakdown, String)>,
    passed: BTreeSet<String>,
}

impl Machine {
    /// Takes charge of this thread.
    pub(crate) fn start(seed: u64) -> Arc<Self> {
        let (durable, due, struck, passed) = Default::default();
        let machine = Arc::new(Self(Mutex::new(State {
            rng: SmallRng::seed_from_u64(seed),
            durable,
            due,
            struck,
            passed,
        })));
        fault::simulate(Some(machine.clone()));
        machine
    }

    pub(crate) fn doom(&self, breakdown: Breakdown, after_steps: u32) {
        self.0.lock().due = Some((breakdown, after_steps));
    }

    /// Ends a run. Returns what struck and at which step, if anything did, and the steps that were passed.
    pub(crate) fn mend(&self) -> (Option<(Breakdown, String)>, BTreeSet<String>) {
        let mut state = self.0.lock();
        state.due = None;
        (state.struck.take(), std::mem::take(&mut state.passed))
    }

    pub(crate) fn cut_power(&self, library: &Path) {
        let State { rng, durable, .. } = &mut *self.0.lock();
        durable.cut_power(library, rng);
    }

    pub(crate) fn is_dead(&self) -> bool {
        matches!(self.0.lock().struck, Some((Breakdown::Kill | Breakdown::PowerCut, _)))
    }
}

impl State {
    /// What happens to this step, if anything.
    fn strikes(&mut self, point: &str) -> Option<Breakdown> {
        let (breakdown, steps) = self.due?;
        if (point == READ) != (breakdown == Breakdown::FailedReads) {
            return None;
        }
        if self.struck.is_some() {
            return (breakdown != Breakdown::FailedWrite).then_some(breakdown);
        }
        if REPEATED.contains(&point) && !self.rng.random_bool(0.15) {
            return None;
        }
        self.due = Some((breakdown, steps.saturating_sub(1)));
        self.struck = (steps == 0).then(|| (breakdown, point.into()));
        (steps == 0).then_some(breakdown)
    }
}

impl fault::Machine for Machine {
    fn passing(&self, point: &str) -> io::Result<()> {
        let mut state = self.0.lock();
        if state.due.is_some() && point != READ && !state.passed.contains(point) {
            state.passed.insert(point.into());
        }
        match state.strikes(point) {
            None => Ok(()),
            // Unwinding runs none of the code that handles errors, and lets go of every lock.
            Some(Breakdown::Kill | Breakdown::PowerCut) => resume_unwind(Box::new(Crash)),
            Some(Breakdown::FullDisk) => Err(Errno::NOSPC.into()),
            Some(Breakdown::FailedWrite | Breakdown::FailedReads) => Err(Errno::IO.into()),
        }
    }

    fn synced(&self, file: &File) {
        self.0.lock().durable.synced(file);
    }
}

/// Runs each piece of work whole, after a random while, so that pieces overtake each other.
pub(crate) struct Scheduler(pub(crate) Arc<Machine>);

impl Spawn for Scheduler {
    fn spawn(&self, work: Box<dyn FnOnce() + Send>) {
        let machine = self.0.clone();
        let delay = Duration::from_millis(machine.0.lock().rng.random_range(0..8));
        tokio::spawn(async move {
            tokio::time::sleep(delay).await;
            if !machine.is_dead() {
                work();
            }
        });
    }
}
