//! Faults for a test that runs the programs, or for a simulation within one thread.
//!
//! A test sets `FAILPOINTS`, in the syntax of the `fail` crate. A point takes `return(crash)`,
//! `return(enospc)`, `return(eio)`, `sleep(MS)`, or `return(hold:FILE)`, which makes that file and waits until
//! the test has deleted it.

use std::{
    cell::RefCell,
    fs::{self, File},
    io,
    path::Path,
    sync::Arc,
    thread,
    time::Duration,
};

use rustix::io::Errno;

/// Stands for the machine that a simulated site runs on.
pub trait Machine {
    /// Decides how a step goes.
    fn passing(&self, point: &str) -> io::Result<()>;

    /// This file or directory has just been made durable.
    fn synced(&self, file: &File);
}

thread_local! {
    static MACHINE: RefCell<Option<Arc<dyn Machine>>> = const { RefCell::new(None) };
}

/// Has `machine` decide the steps that this thread passes from now on.
pub fn simulate(machine: Option<Arc<dyn Machine>>) {
    MACHINE.set(machine);
}

/// Reads the faults to inject from the environment.
pub fn arm() {
    std::mem::forget(fail::FailScenario::setup());
}

/// A step at which a test may crash the process, hold it up, or fail a read or a write.
pub fn point(name: &str) -> io::Result<()> {
    if let Some(machine) = MACHINE.with_borrow(Clone::clone) {
        return machine.passing(name);
    }
    // Tests learn from this log which points a command passes.
    tracing::trace!(target: "fail_point", "passing <{name}>");
    match fail::eval(name, Option::unwrap_or_default).as_deref() {
        None => Ok(()),
        Some("enospc") => Err(Errno::NOSPC.into()),
        Some("eio") => Err(Errno::IO.into()),
        Some(other) => other.strip_prefix("hold:").map_or_else(|| std::process::abort(), hold),
    }
}

pub(crate) fn synced(file: &File) {
    MACHINE.with_borrow(|machine| machine.iter().for_each(|machine| machine.synced(file)));
}

fn hold(file: &str) -> io::Result<()> {
    fs::write(file, "")?;
    while Path::new(file).exists() {
        thread::sleep(Duration::from_millis(2));
    }
    Ok(())
}
