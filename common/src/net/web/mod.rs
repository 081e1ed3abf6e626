//! Requests to web servers that are not Blockferry's: redirects, what a status means, and when to try again.

mod address;
mod patience;
mod request;
mod upload;

use std::time::Duration;

pub use address::WebAddress;
use blockferry_model::failure::Failure;
pub use patience::Patience;
pub use request::{Answer, Call, Web, extent, header};
pub use upload::Upload;

/// For so long a body may stand still, as a link between sites may.
pub const SILENCE: Duration = Duration::from_secs(25);

/// Why an attempt ended.
pub enum Setback {
    /// Trying again would change nothing.
    Final(Failure),
    /// No answer came.
    Unanswered(Failure),
    /// The server says to come back, and perhaps when.
    Busy(Failure, Option<Duration>),
    /// The body began, and did not end.
    Cut(Failure),
}

impl Setback {
    pub fn failure(&self) -> &Failure {
        let (Self::Final(failure) | Self::Unanswered(failure) | Self::Busy(failure, _) | Self::Cut(failure)) =
            self;
        failure
    }
}

impl From<Failure> for Setback {
    fn from(failure: Failure) -> Self {
        Self::Final(failure)
    }
}
