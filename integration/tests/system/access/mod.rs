//! Who gets in, what each may do, and what the programs make of input that breaks the rules.

mod addresses;
mod calls;
mod client;
mod clocks;
mod credentials;
mod drafts;
mod grants;
mod hello;
mod input;
mod joining;
mod later;
mod limits;
mod renewal;
mod roles;
mod slow;

use std::{fs, path::PathBuf};

use blockferry_integration::{Daemon, Lab, Program, Site, args};
use blockferry_proto::Library;
use client::Client;

/// A tracker with TLS, and whoever it enrolls.
pub(crate) struct Realm {
    pub(crate) tracker: Daemon,
    pub(crate) lab: Lab,
}

impl Realm {
    pub(crate) fn new() -> Self {
        Self::serving(&[])
    }

    pub(crate) fn serving(options: &[&str]) -> Self {
        let lab = crate::lab();
        Self { tracker: lab.tracker().args(["--tls"]).args(options).start(), lab }
    }

    /// A `tracker` command, run where the data directory is.
    pub(crate) fn operator(&self, arguments: &[&str]) -> Program {
        self.lab.tracker_command(arguments).args(args!["--data", self.tracker.directory()])
    }

    /// Writes `NAME.pem`. The role may be followed by more options.
    pub(crate) fn enroll(&self, name: &str, role: &str) -> PathBuf {
        self.operator(&["enroll", name, "--force"]).args(["--role"]).args(role.split(' ')).succeeds();
        self.lab.path(format!("{name}.pem"))
    }

    /// A machine with credentials and a library of that name.
    pub(crate) fn member(&self, name: &str, role: &str) -> Site {
        self.lab.site(name, &self.tracker.url()).with_env("FERRY_CREDENTIALS", self.enroll(name, role))
    }

    /// What `tracker credentials` lists for a name.
    pub(crate) fn certificates(&self, name: &str) -> Vec<serde_json::Value> {
        crate::fleet::list(&self.operator(&["credentials", name]).json()["credentials"]).into()
    }

    /// The file that a tag names at the tracker's own site.
    pub(crate) fn tagged(&self, tag: &str) -> PathBuf {
        self.tracker.directory().join("library/tags").join(tag)
    }

    fn client(&self, name: &str, role: &str) -> Client {
        let credentials = self.enroll(name, role);
        Client::tls(self.tracker.address(), &self.authority(), Some(&credentials))
    }

    pub(crate) fn authority(&self) -> PathBuf {
        self.tracker.directory().join("authority/ca.pem")
    }
}

/// The id of the library that a daemon serves.
fn library_id(daemon: &Daemon) -> String {
    let files = ["library.json", "library/library.json"].map(|name| fs::read(daemon.directory().join(name)));
    let identity: serde_json::Value =
        serde_json::from_slice(&files.into_iter().flatten().next().unwrap()).unwrap();
    identity["id"].as_str().unwrap().into()
}

fn new_id() -> String {
    uuid::Uuid::new_v4().to_string()
}

fn new_library(site: &str) -> Option<Library> {
    Some(Library { id: new_id(), site: site.into() })
}
