//! The options by which a site says whose releases it takes.

use std::path::PathBuf;

use blockferry_library::Policy;
use blockferry_model::failure::{OnFile, Result};
use blockferry_release::Quorum;

#[derive(clap::Args)]
pub(crate) struct TrustOptions {
    /// Take only releases that these keys have signed. The file is in the form of ssh-keygen's allowed signers, and
    /// may be changed at any time
    #[arg(long, value_name = "FILE")]
    trust: Option<PathBuf>,

    /// How many of them must sign, for all tags or for some, such as 2 or '*:stable=2'; may be repeated [default: 1]
    #[arg(long = "quorum", value_name = "[TAGS=]N", requires = "trust")]
    quorums: Vec<Quorum>,
}

impl TrustOptions {
    /// It reads the file, so that a mistake shows now.
    pub(crate) fn policy(&self) -> Result<Option<Policy>> {
        let Some(file) = &self.trust else { return Ok(None) };
        let policy =
            Policy { file: std::path::absolute(file).on("read", file)?, quorums: self.quorums.clone() };
        if policy.read()?.signers.is_empty() {
            tracing::warn!("{} names no key, so no release will be taken until it does", file.display());
        }
        Ok(Some(policy))
    }
}
