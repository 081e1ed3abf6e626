//! What the two command lines share: how they start, reach the tracker, print and end.

mod output;
mod process;

pub use output::{Output, count, size, table};
pub use process::{run, stop_requested};

use crate::{
    failure::Result,
    net::{Credentials, Dialer, Url},
};

pub const DEFAULT_TRACKER: &str = "http://127.0.0.1:7420";

/// The options that both programs take, before or after any subcommand.
#[derive(clap::Args)]
#[command(next_help_heading = "Common options")]
pub struct CommonOptions {
    /// The tracker's address [default: http://127.0.0.1:7420]
    #[arg(long, global = true, env = "FERRY_TRACKER", value_name = "URL")]
    pub tracker: Option<Url>,

    /// The file that `tracker enroll` wrote, or its text
    #[arg(
        long,
        global = true,
        env = "FERRY_CREDENTIALS",
        hide_env_values = true,
        allow_hyphen_values = true,
        value_name = "FILE"
    )]
    pub credentials: Option<String>,

    /// Print the result as one JSON document
    #[arg(long, global = true)]
    pub json: bool,
}

impl CommonOptions {
    pub fn dialer(&self) -> Result<Dialer> {
        // CI systems set a secret that is not defined to the empty string.
        let credentials = self.credentials.as_deref().filter(|given| !given.is_empty());
        let tracker = self.tracker.clone().map_or_else(|| DEFAULT_TRACKER.parse(), Ok)?;
        Ok(Dialer::new(tracker, credentials.map(Credentials::load).transpose()?))
    }

    pub fn output(&self) -> Output {
        Output::new(self.json)
    }
}
