//! The life of either program: logging, the runtime, signals and the exit code.

use std::{
    io::{IsTerminal, Write},
    process::ExitCode,
    time::Duration,
};

use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::json;
use tokio::signal::unix::{SignalKind, signal};
use tracing_subscriber::EnvFilter;

use super::Output;
use crate::{
    failure::{Kind, Result},
    fault,
    names::printable,
};

/// Runs a command to its end, and reports how it went. A daemon logs more than a one-shot command does.
pub fn run(output: Output, daemon: bool, command: impl Future<Output = Result<()>>) -> ExitCode {
    let filter =
        EnvFilter::try_from_env("FERRY_LOG").unwrap_or_else(|_| if daemon { "info" } else { "warn" }.into());
    let log =
        tracing_subscriber::fmt().with_env_filter(filter).with_writer(std::io::stderr).with_target(false);
    log.with_ansi(std::io::stderr().is_terminal()).log_internal_errors(false).init();
    fault::arm();
    // A plan may read from hundreds of images. If the limit cannot be raised, opening one will say so.
    let maximum = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum });

    let runtime = tokio::runtime::Runtime::new().map_err(|error| Kind::Other.because(error));
    let result = runtime.and_then(|runtime| {
        let result = runtime.block_on(command);
        // Every write is safe to interrupt, so threads that are still at work get only a moment to tidy up.
        runtime.shutdown_timeout(Duration::from_millis(300));
        result
    });
    let Err(failure) = result else { return ExitCode::SUCCESS };
    let _ = writeln!(std::io::stderr(), "error: {}", printable(&failure.message));
    let _ = output.print(&json!({"error": {"kind": failure.kind.name(), "message": failure.message}}), "");
    failure.kind.exit_code().into()
}

/// Catches SIGINT and SIGTERM from now on, and resolves when one comes.
pub fn stop_requested() -> Result<impl Future<Output = ()>> {
    let listen =
        |kind| signal(kind).map_err(|error| Kind::Other.because(format!("cannot catch signals: {error}")));
    let (mut interrupt, mut terminate) = (listen(SignalKind::interrupt())?, listen(SignalKind::terminate())?);
    Ok(async move {
        tokio::select! {
            _ = interrupt.recv() => {}
            _ = terminate.recv() => {}
        }
    })
}
