//! The `agent` command.

mod add;
mod chore;
mod depot;
mod encoding;
mod input;
mod inspect;
mod join;
mod mistakes;
mod nbd;
mod progress;
mod publish;
mod push;
mod reconstitute;
mod remove;
mod rollout;
mod serve;
mod session;
mod sign;
mod source;
mod summary;
mod tag;
mod transfer;
mod tree;
mod verify;

use std::{process::ExitCode, time::Duration};

use blockferry_common::{
    cli,
    cli::{CommonOptions, Reference, Typed},
};
use blockferry_model::failure::{Kind, Result};
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use futures::{FutureExt, future::OptionFuture};
use session::{Session, SiteOptions};

/// An export that is told to stop has this long to keep its boot order.
const EXPORT_ENDS_WITHIN: Duration = Duration::from_secs(5);

/// Sends virtual machine disks between sites, leaving out every block that the destination already has.
///
/// IMAGE is a uuid, an unambiguous prefix of one, a name or a tag.
#[derive(Parser)]
#[command(
    name = "agent",
    version,
    after_help = "Examples:\n  agent publish web-2.img --depot s3://disks --tag web:stable\n  agent push web-2.img --tracker http://prod.example:7420"
)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    common: CommonOptions,
    #[command(flatten)]
    site: SiteOptions,
}

#[derive(Subcommand)]
enum Command {
    #[command(flatten)]
    AtSite(Box<SiteCommand>),
    Join(join::Join),
    #[command(flatten)]
    Reference(Reference),
}

/// Those that begin by taking up credentials.
#[derive(Subcommand)]
enum SiteCommand {
    Add(add::Add),
    Push(push::Push),
    Pull(transfer::Pull),
    Publish(publish::Publish),
    Nbd(nbd::Nbd),
    #[command(subcommand, after_help = "Example:\n  agent depot list --depot s3://disks")]
    Depot(depot::DepotCommand),
    Reconstitute(reconstitute::Reconstitute),
    Tree(tree::Tree),
    Status(inspect::ShowStatus),
    List(inspect::List),
    Tag(tag::MoveTag),
    Rollout(rollout::RollOut),
    Verify(verify::Verify),
    Remove(remove::Remove),
    Prune(remove::Prune),
    /// Keep an image at this site from being removed or pruned
    #[command(after_help = "Example:\n  agent pin web:stable")]
    Pin(remove::Pin),
    /// Let an image be removed again
    #[command(after_help = "Example:\n  agent unpin 3f2a9c1e")]
    Unpin(remove::Pin),
    Serve(serve::Serve),
}

pub fn main() -> ExitCode {
    let matches = Arguments::command().get_matches();
    let Arguments { command, common, site } =
        Arguments::from_arg_matches(&matches).unwrap_or_else(|error| error.exit());
    let (daemon, grace) = match &command {
        Command::AtSite(command) if matches!(**command, SiteCommand::Serve(_)) => (true, None),
        Command::AtSite(command) if matches!(**command, SiteCommand::Nbd(_)) => {
            (true, Some(EXPORT_ENDS_WITHIN))
        }
        _ => (false, None),
    };
    cli::run(common.output(), common.log_format, daemon, async {
        let stop = cli::stop_requested()?.then(|()| OptionFuture::from(grace.map(tokio::time::sleep)));
        let run = async {
            match command {
                Command::AtSite(command) => {
                    command.run(&Session::new(&common, site, Typed::of(&matches)).await?).await
                }
                Command::Join(command) => command.run(&common).await,
                Command::Reference(command) => command.run(Arguments::command(), common.output()),
            }
        };
        tokio::select! {
            result = run => result,
            _ = stop => if daemon {
                Ok(())
            } else {
                Err(Kind::Interrupted.because("interrupted; run the same command again to go on from where it stopped"))
            },
        }
    })
}

impl SiteCommand {
    async fn run(self, session: &Session) -> Result<()> {
        match self {
            Self::Push(_) => session.ensure_tracked("`agent publish` writes to a depot")?,
            Self::Tag(_) => session.ensure_tracked("`agent publish IMAGE --tag TAG` moves a depot's tag")?,
            Self::Rollout(_) => {
                session.ensure_tracked("sites that follow a depot take each release as it comes")?
            }
            Self::Tree(_) => {
                session.ensure_tracked("`agent reconstitute --parent` writes an overlay without one")?
            }
            _ => {}
        }
        match self {
            Self::Add(command) => command.run(session).await,
            Self::Push(command) => command.run(session).await,
            Self::Pull(command) => command.run(session).await,
            Self::Publish(command) => command.run(session).await,
            Self::Nbd(command) => command.run(session).await,
            Self::Depot(command) => command.run(session).await,
            Self::Reconstitute(command) => command.run(session).await,
            Self::Tree(command) => command.run(session).await,
            Self::Status(command) => command.run(session).await,
            Self::List(command) => command.run(session).await,
            Self::Tag(command) => command.run(session).await,
            Self::Rollout(command) => command.run(session).await,
            Self::Verify(command) => command.run(session).await,
            Self::Remove(command) => command.run(session).await,
            Self::Prune(command) => command.run(session).await,
            Self::Pin(command) => command.run(session, true).await,
            Self::Unpin(command) => command.run(session, false).await,
            Self::Serve(command) => command.run(session).await,
        }
    }
}
