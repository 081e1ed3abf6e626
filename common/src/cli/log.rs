//! All that goes to standard error: the log, and what a command tells its user along the way.

use std::{
    io::{IsTerminal, Write, stderr},
    sync::OnceLock,
};

use blockferry_model::names::printable;
use tracing_subscriber::EnvFilter;

/// Lines for the user have this target, which no filter hides.
const USER: &str = "user";

static FORMAT: OnceLock<LogFormat> = OnceLock::new();

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum)]
pub enum LogFormat {
    #[default]
    Text,
    Json,
}

/// A daemon logs more than a one-shot command does.
pub(super) fn start(format: LogFormat, daemon: bool) {
    let filter =
        EnvFilter::try_from_env("FERRY_LOG").unwrap_or_else(|_| if daemon { "info" } else { "warn" }.into());
    let filter = filter.add_directive(format!("{USER}=info").parse().expect("the directive is valid"));
    let log = tracing_subscriber::fmt().with_env_filter(filter).with_writer(stderr);
    let log = log.with_target(false).log_internal_errors(false);
    match FORMAT.get_or_init(|| format) {
        LogFormat::Text => log.with_ansi(stderr().is_terminal()).init(),
        LogFormat::Json => log.json().flatten_event(true).with_span_list(false).init(),
    }
}

/// What a line on standard error is.
#[derive(Clone, Copy)]
pub enum Notice {
    Progress,
    Warning,
    Error,
}

impl Notice {
    /// Writes a plain line, or an entry like any other if the log is JSON.
    pub fn tell(self, text: &str) {
        let plain = |prefix| drop(writeln!(stderr(), "{prefix}{}", printable(text)));
        match (FORMAT.get().copied().unwrap_or_default(), self) {
            (LogFormat::Text, Self::Progress) => plain(""),
            (LogFormat::Text, Self::Warning) => plain("warning: "),
            (LogFormat::Text, Self::Error) => plain("error: "),
            (LogFormat::Json, Self::Progress) => tracing::info!(target: USER, "{text}"),
            (LogFormat::Json, Self::Warning) => tracing::warn!(target: USER, "{text}"),
            (LogFormat::Json, Self::Error) => tracing::error!(target: USER, "{text}"),
        }
    }
}
