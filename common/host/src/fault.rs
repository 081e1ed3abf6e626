//! Faults that tests inject. Without the `faults` feature, all of this compiles to nothing.
//!
//! A test sets `FAILPOINTS`, in the syntax of the `fail` crate. A point takes `return(crash)`,
//! `return(enospc)`, `return(eio)`, `sleep(MS)`, or `return(hold:FILE)`, which makes that file and waits until
//! the test has deleted it.

use std::{fs, io, path::Path, thread, time::Duration};

use rustix::io::Errno;

/// Reads the faults to inject from the environment.
pub fn arm() {
    #[cfg(feature = "faults")]
    std::mem::forget(fail::FailScenario::setup());
}

/// What a test has asked for at this point, if anything.
#[cfg(feature = "faults")]
pub fn requested(name: &str) -> Option<String> {
    // Tests learn from this log which points a command passes.
    tracing::trace!(target: "fail_point", "passing <{name}>");
    fail::eval(name, Option::unwrap_or_default)
}

/// What a test has asked for at this point, if anything.
#[cfg(not(feature = "faults"))]
#[inline(always)]
pub fn requested(_name: &str) -> Option<String> {
    None
}

/// A step at which a test may crash the process or fail a write.
#[inline]
pub fn point(name: &str) -> io::Result<()> {
    requested(name).map_or(Ok(()), |action| obey(&action))
}

/// Does what a test has asked for.
pub fn obey(action: &str) -> io::Result<()> {
    match action {
        "enospc" => Err(Errno::NOSPC.into()),
        "eio" => Err(Errno::IO.into()),
        other => other.strip_prefix("hold:").map_or_else(|| std::process::abort(), hold),
    }
}

fn hold(file: &str) -> io::Result<()> {
    fs::write(file, "")?;
    while Path::new(file).exists() {
        thread::sleep(Duration::from_millis(2));
    }
    Ok(())
}
