//! `tracker revoke`.

use blockferry_agent::client::Tracker;
use blockferry_common::net::Meter;
use blockferry_model::{failure::Result, names::SiteName};
use blockferry_proto::{RevokeRequest, status::Call};
use serde_json::json;

use super::session::{Reached, Session};

/// Refuse, at once, all credentials that have been written for a name
#[derive(clap::Args)]
#[command(after_help = "Example:\n  tracker revoke web-ci --data prod")]
pub(super) struct Revoke {
    name: SiteName,
}

impl Revoke {
    pub(super) async fn run(self, session: &Session) -> Result<()> {
        let (name, (dialer, reached)) = (self.name, session.reach()?);
        let request = RevokeRequest { name: name.to_string() };
        let enrolled =
            Tracker::connect(&dialer, &Meter::default()).calls().revoke(request).reply().await?.enrolled;
        if reached == Reached::Tracker && dialer.credentials().is_none() {
            session.output.warn("this tracker runs without TLS, and so refuses nobody; start it with --tls");
        }
        // It is no error. A copy of the authority, or this one before a restore, may have written credentials unseen.
        let text = if enrolled {
            format!("revoked all credentials written so far for {name}")
        } else {
            session.output.warn(format!("this tracker has never enrolled {name}; check the spelling"));
            format!(
                "no credentials are known for {name}; any that were written elsewhere are refused from now on"
            )
        };
        session.output.print(&json!({"revoked": name, "enrolled": enrolled, "warnings": []}), &text)
    }
}
