//! `tracker revoke`.

use blockferry_agent::client::Tracker;
use blockferry_common::net::{Meter, Serial};
use blockferry_model::{failure::Result, names::SiteName};
use blockferry_proto::{RevokeCertificateRequest, RevokeRequest, status::Call};
use serde_json::json;

use super::session::{Reached, Session};

/// Refuse, at once, all credentials that have been written for a name, or one certificate
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  tracker revoke web-ci --data prod\n  tracker revoke paris --serial 5d41402abc4b"
)]
pub(super) struct Revoke {
    name: SiteName,

    /// Only this certificate and its renewals, as `tracker credentials` lists it
    #[arg(long)]
    serial: Option<Serial>,
}

impl Revoke {
    pub(super) async fn run(self, session: &Session) -> Result<()> {
        let (name, (dialer, reached)) = (self.name, session.reach().await?);
        if reached == Reached::Tracker && dialer.keyring().is_none() {
            session.output.warn("this tracker runs without TLS, and so refuses nobody; start it with --tls");
        }
        let mut calls = Tracker::connect(&dialer, &Meter::default()).calls();
        if let Some(serial) = self.serial.map(|serial| serial.to_string()) {
            calls
                .revoke_certificate(RevokeCertificateRequest {
                    name: name.to_string(),
                    serial: serial.clone(),
                })
                .reply()
                .await?;
            let document = json!({"revoked": name, "serial": serial, "enrolled": true, "warnings": []});
            return session.output.print(&document, &format!("revoked the certificate {serial} of {name}"));
        }
        let enrolled = calls.revoke(RevokeRequest { name: name.to_string() }).reply().await?.enrolled;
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
