//! A pipeline that holds no secret: its job's ID token is traded for a certificate.

mod issuer;
mod systems;
mod tokens;

use std::fs;

use blockferry_integration::{Lab, Port, Program, Site};
use issuer::{CLAIMS, Issuer};

use crate::{
    access::Realm,
    fleet::agent,
    manual::{block, page},
};

/// A tracker with the manual's rule for GitHub Actions, and a port for its issuer.
struct Scene {
    realm: Realm,
    port: Port,
    authority: String,
    /// It has the address and the fingerprint, and nothing else.
    runner: Site,
}

impl Scene {
    /// `more` is added to the rule.
    fn new(more: &str) -> Self {
        let (lab, port) = (crate::lab(), Port::reserve());
        write_rule(&lab, &port, "The tracker's rules", more);
        let realm =
            Realm { tracker: lab.tracker().args(["--tls", "--issuers", "issuers.toml"]).start(), lab };
        let authority = realm.operator(&["credentials"]).json()["authority"].as_str().unwrap().to_owned();
        let runner = realm.lab.site("runner", &realm.tracker.url()).with_env("FERRY_AUTHORITY", &authority);
        Self { realm, port, authority, runner }
    }

    fn issuer(&self) -> Issuer<'_> {
        Issuer { port: &self.port, signing: "rsa", claims: &CLAIMS, audience: &self.authority, clock: 0 }
    }

    fn job(&self, token: &str, line: &str) -> Program {
        agent(&self.runner, line).env("FERRY_ID_TOKEN", token)
    }
}

/// The manual's rule under this heading, for our issuer and our tracker's own site.
fn write_rule(lab: &Lab, port: &Port, heading: &str, more: &str) {
    let page = page("docs/pipelines.md");
    let ours = |line: &str| match line.split_once(" = ") {
        Some(("issuer", _)) => format!("issuer = \"{}\"\n", issuer::url(port)),
        _ => format!("{}\n", line.replace("sites = [\"staging\"]", "sites = [\"production\"]")),
    };
    fs::write(lab.path("issuers.toml"), block(&page, heading).1.lines().map(ours).collect::<String>() + more)
        .unwrap();
}
