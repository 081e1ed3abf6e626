//! `tracker credentials`.

use blockferry_agent::client::{Tracker, collect};
use blockferry_common::{
    cli::table,
    net::{Identity, Meter},
};
use blockferry_model::{
    failure::{Failure, Result},
    names::SiteName,
    tag::Origin,
    time::Timestamp,
};
use blockferry_proto::{CertificateSummary, ListCertificatesRequest, status::failure_of};
use serde_json::json;

use super::session::Session;
use crate::authority::Authority;

/// List the certificates that have been issued, and show the authority's fingerprint
///
/// One that the first release wrote is listed once it has been used.
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  tracker credentials --tracker https://prod.example:7420 --credentials admin.pem"
)]
pub(super) struct List {
    /// Only those of this name
    name: Option<SiteName>,
}

struct Listed {
    identity: Identity,
    renewable: bool,
    origin: Option<Origin>,
    revoked: Option<Timestamp>,
}

impl TryFrom<CertificateSummary> for Listed {
    type Error = Failure;
    fn try_from(
        CertificateSummary { identity, renewable, origin, revoked }: CertificateSummary,
    ) -> Result<Self> {
        Ok(Self {
            identity: identity.parse()?,
            renewable,
            origin: origin.map(Into::into),
            revoked: revoked.map(Timestamp),
        })
    }
}

impl Listed {
    fn state(&self) -> &'static str {
        match self.revoked {
            Some(_) => "revoked",
            None if self.identity.expires.has_passed() => "expired",
            None => "valid",
        }
    }

    fn notes(&self) -> String {
        let limits = [("tags", &self.identity.tags), ("sites", &self.identity.sites)];
        let limits = limits
            .iter()
            .filter(|(_, limit)| limit.is_limit())
            .map(|(what, limit)| format!("{what} {limit}"));
        let renews = self.renewable.then(|| "renewable".into());
        Vec::from_iter(limits.chain(renews).chain(self.origin.iter().map(Origin::to_string))).join("; ")
    }
}

impl List {
    pub(super) async fn run(self, session: &Session) -> Result<()> {
        let dialer = session.reach().await?.0;
        let answer = Tracker::connect(&dialer, &Meter::default())
            .calls()
            .list_certificates(ListCertificatesRequest {})
            .await;
        let mut all: Vec<Listed> = collect(answer.map_err(failure_of)?).await?;
        all.retain(|each| self.name.as_ref().is_none_or(|name| *name == each.identity.name));
        let authority = match (dialer.keyring(), &session.given_data) {
            (Some(keyring), _) => Some(keyring.current().authority.to_string()),
            (None, Some(data)) => Authority::existing(data)?.map(|authority| authority.id.to_string()),
            (None, None) => None,
        };
        let rows = all.iter().map(|each @ Listed { identity, .. }| {
            let Identity { name, role, expires, .. } = identity;
            vec![
                name.to_string(),
                identity.serial().to_string(),
                role.to_string(),
                each.state().into(),
                expires.to_string(),
                each.notes(),
            ]
        });
        let documents = all.iter().map(|each @ Listed { identity, .. }| {
            json!({
                "name": identity.name, "serial": identity.serial().to_string(), "role": identity.role,
                "state": each.state(), "issued": identity.issued.to_string(), "expires": identity.expires.to_string(),
                "revoked": each.revoked.map(|at| at.to_string()), "renewable": each.renewable,
                "tags": identity.tags.texts(), "sites": identity.sites.texts(), "origin": each.origin,
            })
        });
        let mut text = if all.is_empty() {
            "No certificates. `tracker enroll` writes one.".into()
        } else {
            table(&["NAME", "SERIAL", "ROLE", "STATE", "EXPIRES", ""], rows)
        };
        text.extend(authority.iter().map(|authority| format!("\n\nThe authority is {authority}")));
        session
            .output
            .print(&json!({"credentials": Vec::from_iter(documents), "authority": authority}), &text)
    }
}
