//! `agent join`.

use std::{io::Read, path::PathBuf};

use blockferry_common::{
    cli::{CommonOptions, CredentialsFile},
    net::{Credentials, enrollment::Invitation},
};
use blockferry_host::task::blocking;
use blockferry_model::failure::{Kind, OnFile, Result};

const LONGEST_TOKEN: u64 = 4096;

/// Trade a one-time token for credentials, whose key is made on this machine
#[derive(clap::Args)]
#[command(after_help = "Example:\n  agent join ferry1.paris.3q2-7w... --tracker https://prod.example:7420")]
pub(super) struct Join {
    /// What `tracker enroll --token` printed, or - to read it from standard input
    token: String,

    /// Where to write them, or - for standard output [default: the file that the credentials are to be read from, or NAME.pem]
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,

    /// Overwrite an existing file
    #[arg(long)]
    force: bool,
}

impl Join {
    pub(super) async fn run(mut self, common: &CommonOptions) -> Result<()> {
        if self.token == "-" {
            let read = || std::io::read_to_string(std::io::stdin().take(LONGEST_TOKEN));
            self.token = blocking(read).await.on("read", "standard input".as_ref())?;
        }
        let invitation: Invitation = self.token.parse()?;
        if common.tracker.is_empty() {
            return Err(Kind::Usage.because("give the tracker's address with --tracker or FERRY_TRACKER"));
        }
        let path = self.output.or_else(|| Credentials::file(common.given_credentials()?).map(Into::into));
        let file = CredentialsFile::new(path, &invitation.name, self.force)?;
        let issued = invitation.accept(&common.bare_dialer()?).await?;
        file.write(&issued, "", common.output())
    }
}
