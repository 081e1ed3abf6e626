//! The life of either program: logging, the runtime, signals and the exit code.

use std::{process::ExitCode, time::Duration};

use blockferry_host::fault;
use blockferry_model::failure::{Kind, Result};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use serde_json::json;
use tokio::signal::unix::{SignalKind, signal};

use super::{LogFormat, Notice, Output, failure_json, log};
use crate::{heap, name_services};

/// Runs a command to its end, and reports how it went.
pub fn run(
    output: Output,
    log: LogFormat,
    daemon: bool,
    command: impl Future<Output = Result<()>>,
) -> ExitCode {
    heap::limit();
    name_services::confine();
    log::start(log, daemon);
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
    Notice::Error.tell(&failure.message);
    let _ = output.print(&json!({"error": failure_json(&failure)}), "");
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
