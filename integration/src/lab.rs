//! A temporary directory in which trackers and sites are set up.

use std::{
    ffi::OsStr,
    path::{Path, PathBuf},
};

use serde_json::Value;
use tempfile::TempDir;

use crate::{DaemonSetup, Port, Program, args, disk};

/// Which build of the two programs to run.
#[derive(Clone, Debug)]
pub struct Binaries {
    pub agent: PathBuf,
    pub tracker: PathBuf,
}

impl Binaries {
    #[track_caller]
    pub fn in_directory(directory: &Path) -> Self {
        let [agent, tracker] = ["agent", "tracker"].map(|name| directory.join(name)).map(|path| {
            path.canonicalize().unwrap_or_else(|error| panic!("cannot find {}: {error}", path.display()))
        });
        Self { agent, tracker }
    }
}

/// Programs run with the lab as their working and home directory. It is deleted when dropped.
pub struct Lab {
    binaries: Binaries,
    directory: TempDir,
    /// A command that is given no tracker dials this, and not one that the developer may be running.
    nowhere: Port,
}

impl Lab {
    pub fn new(binaries: Binaries) -> Self {
        Self::under(&std::env::temp_dir(), binaries)
    }

    #[track_caller]
    pub fn under(parent: &Path, binaries: Binaries) -> Self {
        let made = parent.canonicalize().and_then(|parent| TempDir::with_prefix_in("blockferry-", parent));
        match made {
            Ok(directory) => Self { binaries, directory, nowhere: Port::reserve() },
            Err(error) => panic!("cannot make a directory in {}: {error}", parent.display()),
        }
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.directory.path().join(name)
    }

    /// Writes a disk in which all-zero blocks are holes.
    pub fn disk(&self, name: &str, bytes: &[u8]) -> PathBuf {
        let path = self.path(name);
        disk::write(&path, bytes);
        path
    }

    /// Runs a shell line in it, and returns what that printed.
    #[track_caller]
    pub fn sh(&self, line: &str) -> String {
        Program::new("bash")
            .args(["--norc", "-euo", "pipefail", "-c", line])
            .in_directory(self.path(""))
            .succeeds()
            .text()
    }

    /// `tracker serve`, with its data in the lab's `tracker` directory.
    pub fn tracker(&self) -> DaemonSetup {
        self.tracker_in(self.path("tracker"))
    }

    pub fn tracker_in(&self, data: PathBuf) -> DaemonSetup {
        DaemonSetup::new(self.tracker_command(args!["serve", "--data", data]), data)
    }

    /// Any `tracker` command, with no tracker chosen.
    pub fn tracker_command(&self, arguments: impl IntoIterator<Item: AsRef<OsStr>>) -> Program {
        self.program(&self.binaries.tracker).args(arguments)
    }

    /// Any `agent` command, with no tracker, site or library chosen.
    pub fn agent_command(&self, arguments: impl IntoIterator<Item: AsRef<OsStr>>) -> Program {
        self.program(&self.binaries.agent).args(arguments)
    }

    /// A site whose library is the lab's directory of that name, and which dials this tracker or relay.
    pub fn site(&self, name: &str, tracker_url: &str) -> Site {
        self.site_in(self.path(name), name, tracker_url)
    }

    pub fn site_in(&self, library: PathBuf, name: &str, tracker_url: &str) -> Site {
        let [agent, tracker] = [&self.binaries.agent, &self.binaries.tracker]
            .map(|binary| self.program(binary).env("FERRY_TRACKER", tracker_url));
        Site { agent: agent.env("FERRY_SITE", name).env("FERRY_LIBRARY", &library), tracker, library }
    }

    fn program(&self, binary: &Path) -> Program {
        let program = Program::new(binary).in_directory(self.directory.path());
        let program = program.env("HOME", self.directory.path()).env("XDG_DATA_HOME", self.path("data"));
        program.env("FERRY_TRACKER", self.nowhere.url())
    }
}

/// One machine's view: its library, and the way that it reaches the tracker.
#[derive(Clone)]
pub struct Site {
    agent: Program,
    tracker: Program,
    library: PathBuf,
}

impl Site {
    /// The same site with a variable set for all its commands, such as `FERRY_CREDENTIALS`.
    pub fn with_env(&self, name: &str, value: impl AsRef<OsStr>) -> Self {
        let [agent, tracker] = [&self.agent, &self.tracker].map(|program| program.clone().env(name, &value));
        Self { agent, tracker, library: self.library.clone() }
    }

    /// The same site with its `agent` commands started [`Program::through`] a shell line.
    pub fn through(&self, line: &str) -> Self {
        Self { agent: self.agent.clone().through(line), ..self.clone() }
    }

    pub fn library(&self) -> &Path {
        &self.library
    }

    pub fn agent(&self, arguments: impl IntoIterator<Item: AsRef<OsStr>>) -> Program {
        self.agent.clone().args(arguments)
    }

    /// A `tracker` command that asks the running tracker, such as `matrix`.
    pub fn tracker(&self, arguments: impl IntoIterator<Item: AsRef<OsStr>>) -> Program {
        self.tracker.clone().args(arguments)
    }

    /// `agent serve`.
    pub fn daemon(&self) -> DaemonSetup {
        DaemonSetup::new(self.agent(["serve"]), self.library.clone())
    }

    /// Adds a file, and returns its image's uuid.
    #[track_caller]
    pub fn add(&self, file: &Path) -> String {
        self.agent(args!["add", file]).json()["image"].as_str().expect("`add` names the image").into()
    }

    /// Pushes an image or a file to the tracker's own site, and returns the result.
    #[track_caller]
    pub fn push(&self, image: impl AsRef<OsStr>) -> Value {
        self.agent(args!["push", image]).json()
    }

    /// An image's status at any site, as the tracker tells this one.
    #[track_caller]
    pub fn status(&self, image: &str, site: &str) -> String {
        self.agent(["status", image]).json()["sites"][site]["status"].as_str().unwrap_or("absent").into()
    }
}

/// The file that the result of `push`, `pull` or `status` names at a site.
#[track_caller]
pub fn delivered(result: &Value, site: &str) -> PathBuf {
    match result["sites"][site]["path"].as_str() {
        Some(path) => path.into(),
        None => panic!("no file at {site} in {result:#}"),
    }
}
