//! Depots: publishing to them and pulling from them, with no tracker, on the real servers.

mod air_gap;
mod crashes;
mod damage;
mod following;
mod format;
mod mistakes;
mod reuse;
mod servers;
mod signed;
mod stores;
mod tracker;
mod web;

use std::{
    fs,
    io::ErrorKind,
    net::TcpListener,
    path::{Path, PathBuf},
};

use blockferry_integration::{BLOCK, Lab, Program, Site, disk};
use serde_json::Value;

use crate::fleet::{agent, image_of, list};

/// Sites around one depot, which is at first the lab's directory `www`. None of them may call a tracker.
struct Scene {
    depot: String,
    environment: Vec<(&'static str, String)>,
    tracker: TcpListener,
    lab: Lab,
}

impl Scene {
    fn new() -> Self {
        let tracker = TcpListener::bind("127.0.0.1:0").unwrap();
        tracker.set_nonblocking(true).unwrap();
        Self { depot: "www".into(), environment: Vec::new(), tracker, lab: crate::lab() }
    }

    fn site(&self, name: &str) -> Site {
        let site = self.lab.site(name, &format!("http://{}", self.tracker.local_addr().unwrap()));
        self.environment.iter().fold(site, |site, (name, value)| site.with_env(name, value))
    }

    /// A command at a site, on the scene's depot. A `--depot` in the line comes before that.
    fn at(&self, site: &str, line: &str) -> Program {
        agent(&self.site(site), line).args(["--depot", &self.depot])
    }

    /// A command at a site, on no depot but those in the line.
    fn bare(&self, site: &str, line: &str) -> Program {
        agent(&self.site(site), line)
    }

    /// Writes `v1`, `v2` and so on, and gives the command that publishes it from `dev` as `web:stable`.
    fn publishing(&self, number: usize) -> Program {
        self.at("dev", &format!("publish {} --tag web:stable", self.write(number)))
    }

    fn write(&self, number: usize) -> String {
        let name = format!("v{number}");
        if !self.lab.path(&name).exists() {
            self.lab.disk(&name, &release(number));
        }
        name
    }

    #[track_caller]
    fn publish(&self, number: usize) -> String {
        image_of(&self.publishing(number).json())
    }

    /// Pulls `web:stable`, which must be this release.
    #[track_caller]
    fn pull(&self, site: &str, number: usize) -> Value {
        let pulled = self.at(site, "pull web:stable").json();
        self.assert_boots(site, number);
        pulled
    }

    fn link(&self, site: &str) -> PathBuf {
        self.lab.path(site).join("tags/web:stable")
    }

    #[track_caller]
    fn assert_boots(&self, site: &str, number: usize) {
        disk::assert_holds(&self.link(site), &release(number));
    }

    /// The names of the depot's images, the oldest first.
    #[track_caller]
    fn names(&self) -> Vec<String> {
        let listed = self.at("dev", "depot list").json();
        list(&listed["images"]).iter().map(|image| image["name"].as_str().unwrap().into()).collect()
    }

    /// This and the next are for a depot in `www`.
    fn entry(&self, image: &str) -> Value {
        read_json(&self.lab.path(format!("www/images/{image}.json")))
    }

    fn object(&self, reference: &Value) -> PathBuf {
        self.lab.path("www/objects").join(reference["sha256"].as_str().unwrap())
    }
}

impl Drop for Scene {
    fn drop(&mut self) {
        let is_alone = self.tracker.accept().is_err_and(|error| error.kind() == ErrorKind::WouldBlock);
        assert!(is_alone || std::thread::panicking(), "a command with --depot called the tracker");
    }
}

const BLOCKS: usize = 400;
/// Each release edits so many blocks of the one before.
const CHANGED: usize = 40;

/// A line of releases, from 1. Nothing in them compresses, so only a patch is small.
fn release(number: usize) -> Vec<u8> {
    disk::chain(BLOCKS * BLOCK, CHANGED).nth(number - 1).unwrap()
}

fn read_json(path: &Path) -> Value {
    serde_json::from_slice(&fs::read(path).unwrap()).unwrap()
}

/// The room that the files under a directory take.
fn room(directory: &Path) -> usize {
    disk::files_under(directory).iter().map(|file| file.metadata().unwrap().len() as usize).sum()
}
