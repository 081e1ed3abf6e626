//! The `tracker` command.

mod analysis;
mod credentials;
mod enroll;
mod fitness;
mod fleet;
mod inspect;
mod maintain;
mod migrate;
mod quota;
mod restore;
mod revoke;
mod serve;
mod server;
mod session;
mod unused;

use std::{path::PathBuf, process::ExitCode};

use blockferry_common::{
    cli,
    cli::{CommonOptions, Reference, Typed},
};
use blockferry_model::failure::{Kind, Result};
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand, error::ErrorKind};
use session::Session;

/// Knows which blocks every image shares with every other, plans transfers, and runs the production site.
#[derive(Parser)]
#[command(
    name = "tracker",
    version,
    after_help = "Example:\n  tracker serve --data /var/lib/blockferry-tracker"
)]
struct Arguments {
    #[command(subcommand)]
    command: Command,

    #[command(flatten)]
    common: CommonOptions,

    /// The tracker's directory. Given to any other command than `serve`, it stands for the tracker's address
    /// and an admin's credentials [default: blockferry-tracker in the user's data directory]
    #[arg(long, global = true, env = "FERRY_DATA", value_name = "DIR", help_heading = "Common options")]
    data: Option<PathBuf>,

    /// Keep the catalog in this PostgreSQL database, which trackers can share, and not in the directory. Like
    /// --data, it lets other commands do without a running tracker
    #[arg(
        long,
        global = true,
        env = "FERRY_STORE",
        hide_env_values = true,
        value_name = "postgres://...",
        help_heading = "Common options"
    )]
    store: Option<String>,
}

#[derive(Subcommand)]
enum Command {
    Serve(Box<serve::Serve>),
    Matrix(analysis::Matrix),
    Evolution(analysis::Evolution),
    Tree(analysis::Tree),
    Place(analysis::Place),
    Forecast(analysis::Forecast),
    Sites(inspect::Sites),
    Tags(inspect::Tags),
    History(inspect::History),
    Fleet(fleet::Fleet),
    Retire(fleet::Retire),
    Enroll(enroll::Enroll),
    Credentials(credentials::List),
    Revoke(revoke::Revoke),
    Quota(quota::Quota),
    Backup(maintain::Backup),
    Check(maintain::Check),
    Migrate(migrate::Migrate),
    #[command(flatten)]
    Reference(Reference),
}

impl Arguments {
    /// A `--tracker` that was typed comes before a directory or a database from the environment.
    fn read() -> Result<(Self, Typed), clap::Error> {
        let matches = Self::command().try_get_matches()?;
        let (mut arguments, typed) = (Self::from_arg_matches(&matches)?, Typed::of(&matches));
        if typed.has("tracker") && !matches!(arguments.command, Command::Serve(_)) {
            if typed.has("data") || typed.has("store") {
                let message = "--tracker names a tracker, as --data and --store do; give only one of them";
                return Err(Self::command().error(ErrorKind::ArgumentConflict, message));
            }
            (arguments.data, arguments.store) = (None, None);
        }
        // Otherwise a shell that has FERRY_STORE would check the database in place of a backup of it.
        let checks_a_directory = matches!(arguments.command, Command::Check(_)) && typed.has("data");
        if checks_a_directory
            && !typed.has("store")
            && arguments.data.as_deref().is_some_and(session::has_own_catalog)
        {
            arguments.store = None;
        }
        Ok((arguments, typed))
    }
}

pub fn main() -> ExitCode {
    let (Arguments { command, common, data, store }, typed) =
        Arguments::read().unwrap_or_else(|error| error.exit());
    let (daemon, log) = (matches!(command, Command::Serve(_)), common.log_format);
    let session = Session::new(common, data, store, typed);
    cli::run(session.output, log, daemon, async {
        let stop = cli::stop_requested()?;
        tokio::select! {
            result = command.run(&session) => result,
            () = stop => if daemon { Ok(()) } else { Err(Kind::Interrupted.because("interrupted")) },
        }
    })
}

impl Command {
    async fn run(self, session: &Session) -> Result<()> {
        match self {
            Self::Serve(command) => command.run(session).await,
            Self::Matrix(command) => command.run(session).await,
            Self::Evolution(command) => command.run(session).await,
            Self::Tree(command) => command.run(session).await,
            Self::Place(command) => command.run(session).await,
            Self::Forecast(command) => command.run(session).await,
            Self::Sites(command) => command.run(session).await,
            Self::Tags(command) => command.run(session).await,
            Self::Fleet(command) => command.run(session).await,
            Self::Retire(command) => command.run(session).await,
            Self::History(command) => command.run(session).await,
            Self::Enroll(command) => command.run(session).await,
            Self::Credentials(command) => command.run(session).await,
            Self::Quota(command) => command.run(session).await,
            Self::Revoke(command) => command.run(session).await,
            Self::Backup(command) => command.run(session).await,
            Self::Check(command) => command.run(session).await,
            Self::Reference(command) => {
                session.warn_unused(unused::WAYS_TO_A_TRACKER, "this command needs no tracker");
                command.run(Arguments::command(), session.output)
            }
            Self::Migrate(command) => command.run(session).await,
        }
    }
}
