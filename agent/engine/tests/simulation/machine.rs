//! The destination's machine: it decides when work runs, and how each of the library's steps goes.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::File,
    io,
    panic::resume_unwind,
    path::Path,
    sync::Arc,
    time::Duration,
};

use blockferry_engine::Spawn;
use blockferry_host::fault;
use parking_lot::Mutex;
use rand::{prelude::*, rngs::SmallRng};
use rustix::io::Errno;

use crate::disk::Durable;

const READ: &str = "disk.read";
/// The simulation itself passes these, between runs.
const SETTING_UP: [&str; 2] = ["library.create", "rot"];
const REPEATED: [&str; 2] = ["target.write", "manifest.write"];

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
    /// Only steps that this world has hardly seen are counted.
    aims_at_the_rare: bool,
    struck: Option<(Breakdown, String)>,
    passes: BTreeMap<String, u32>,
}

impl Machine {
    /// Takes charge of this thread.
    pub(crate) fn start(seed: u64) -> Arc<Self> {
        let (durable, due, aims_at_the_rare, struck, passes) = Default::default();
        let machine = Arc::new(Self(Mutex::new(State {
            rng: SmallRng::seed_from_u64(seed),
            durable,
            due,
            aims_at_the_rare,
            struck,
            passes,
        })));
        fault::simulate(Some(machine.clone()));
        machine
    }

    /// Has it strike at some step of the next run, if that has enough of them.
    pub(crate) fn doom(&self, breakdown: Breakdown) {
        let mut state = self.0.lock();
        let is_crash = matches!(breakdown, Breakdown::Kill | Breakdown::PowerCut);
        state.aims_at_the_rare = is_crash && state.rng.random_bool(0.35);
        let steps = match breakdown {
            Breakdown::FailedReads => 2,
            _ if state.aims_at_the_rare => 5,
            _ => 26,
        };
        state.due = Some((breakdown, state.rng.random_range(0..steps)));
    }

    /// Ends a run. Returns what struck and at which step, if anything did.
    pub(crate) fn mend(&self) -> Option<(Breakdown, String)> {
        let mut state = self.0.lock();
        state.due = None;
        state.struck.take()
    }

    /// Those at which it could have crashed.
    pub(crate) fn steps(&self) -> BTreeSet<String> {
        self.0
            .lock()
            .passes
            .keys()
            .filter(|step| *step != READ && !SETTING_UP.iter().any(|name| step.starts_with(name)))
            .cloned()
            .collect()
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
        let passes = *self.passes.entry(point.into()).and_modify(|passes| *passes += 1).or_insert(1);
        let (breakdown, steps) = self.due?;
        if (point == READ) != (breakdown == Breakdown::FailedReads) {
            return None;
        }
        if self.struck.is_some() {
            return (breakdown != Breakdown::FailedWrite).then_some(breakdown);
        }
        // Steps that come for each piece of data mostly go uncounted, or the later ones would hardly be reached.
        let counts = if self.aims_at_the_rare {
            passes <= 2
        } else {
            !REPEATED.contains(&point) || self.rng.random_bool(0.15)
        };
        if !counts {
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
