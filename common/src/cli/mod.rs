//! What the two command lines share: how they start, reach the tracker, print and end.

mod credentials_file;
mod log;
mod needs;
mod output;
mod process;
mod reference;
mod release;
mod typed;

use blockferry_model::{
    address::Url,
    failure::{Kind, Result},
};
pub use credentials_file::CredentialsFile;
pub use log::{LogFormat, Notice};
pub use needs::Needs;
pub use output::{Output, failure_json, table};
pub use process::{run, stop_requested};
pub use reference::Reference;
pub use release::release_json;
pub use typed::Typed;

use crate::net::{AuthorityId, Credentials, Dialer, enrollment::Pipeline};

const DEFAULT_TRACKER: &str = "http://127.0.0.1:7420";

/// The options that both programs take, before or after any subcommand.
#[derive(clap::Args)]
#[command(next_help_heading = "Common options")]
pub struct CommonOptions {
    /// The tracker's address, or those of several that share a database, with commas between [default: http://127.0.0.1:7420]
    #[arg(long, global = true, env = "FERRY_TRACKER", value_name = "URL", value_delimiter = ',')]
    pub tracker: Vec<Url>,

    /// The file that `tracker enroll` wrote, or its text; either may be in base64
    #[arg(
        long,
        global = true,
        env = "FERRY_CREDENTIALS",
        hide_env_values = true,
        allow_hyphen_values = true,
        value_name = "FILE"
    )]
    pub credentials: Option<String>,

    /// In a pipeline, in place of credentials: the fingerprint that `tracker credentials` shows. The job's ID token
    /// is then traded for a certificate
    #[arg(long, global = true, env = "FERRY_AUTHORITY", value_name = "FINGERPRINT")]
    pub authority: Option<String>,

    /// A proxy in front of the tracker ends TLS, so callers show tokens, which their credentials sign. Give it to
    /// `tracker serve` too
    #[arg(long, global = true, env = "FERRY_TOKENS", value_parser = clap::builder::FalseyValueParser::new())]
    pub tokens: bool,

    /// Print the result as one JSON document
    #[arg(long, global = true)]
    pub json: bool,

    /// How to write standard error. FERRY_LOG sets the level: error, warn, info, debug or trace
    #[arg(long, global = true, env = "FERRY_LOG_FORMAT", default_value = "text", value_name = "FORMAT")]
    pub log_format: LogFormat,
}

impl CommonOptions {
    /// CI systems set a secret that is not defined to the empty string.
    pub fn given_credentials(&self) -> Option<&str> {
        self.credentials.as_deref().filter(|given| !given.is_empty())
    }

    /// One that has no credentials.
    pub fn bare_dialer(&self) -> Result<Dialer> {
        let mut trackers = self.tracker.iter().cloned();
        let first = trackers.next().map_or_else(|| DEFAULT_TRACKER.parse(), Ok)?;
        Ok(Dialer::new(first, None)
            .with_spares(trackers.collect())
            .using_tokens(self.tokens)
            .heeding_proxies())
    }

    /// One with the credentials that were given. Making it calls nobody.
    pub fn silent_dialer(&self) -> Result<Dialer> {
        Ok(self
            .bare_dialer()?
            .showing(self.given_credentials().map(Credentials::load).transpose()?.map(Into::into)))
    }

    pub async fn dialer(&self) -> Result<Dialer> {
        let authority =
            self.authority.as_deref().filter(|given| !given.is_empty()).map(str::parse::<AuthorityId>);
        let dialer = self.bare_dialer()?;
        match (self.given_credentials().map(Credentials::load).transpose()?, authority.transpose()?) {
            (None, Some(authority)) => Pipeline::from_environment(authority)?.sign_in(dialer).await,
            (Some(credentials), Some(authority)) if credentials.authority != authority => {
                Err(Kind::Usage
                    .because("the credentials are not of the --authority; give only one of the two"))
            }
            (credentials, _) => Ok(dialer.showing(credentials.map(Into::into))),
        }
    }

    pub fn output(&self) -> Output {
        Output::new(self.json)
    }
}

/// Reads `90%`, `90` or `0.9` as a share from 0 to 1. A bare `1` could be either end of the scale, so it is refused.
pub fn parse_share(text: &str) -> Result<f64> {
    let (number, marked) = text.trim().strip_suffix('%').map_or((text, false), |number| (number, true));
    let share = number.trim().parse::<f64>().ok().filter(|&number| marked || number != 1.0);
    let share = share.map(|number| if marked || number > 1.0 { number / 100.0 } else { number });
    share
        .filter(|share| (0.0..=1.0).contains(share))
        .ok_or_else(|| Kind::Usage.because("write a percentage from 0% to 100%"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_share_is_a_percentage_or_a_fraction() {
        assert_eq!(
            ["90%", "90", "0.9", "0.5 %", "1%", "100", "0"].map(parse_share),
            [0.9, 0.9, 0.9, 0.005, 0.01, 1.0, 0.0].map(Ok)
        );
        for text in ["1", "101", "-1%", "nan", "", "half"] {
            assert!(parse_share(text).is_err(), "{text}");
        }
    }
}
