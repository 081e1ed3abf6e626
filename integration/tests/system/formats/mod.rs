//! Disks in the formats that people have, made and checked by the tools that people use.

mod chains;
mod damage;
mod devices;
mod inputs;
mod layers;
mod outputs;

use std::{fs, path::PathBuf};

use blockferry_integration::{BLOCK, Daemon, Lab, MIB, Outcome, Program, Site, disk};

/// A tracker, a site, and a raw disk called `raw`, in whose directory shell lines run.
struct Bench {
    dev: Site,
    tracker: Daemon,
    lab: Lab,
    bytes: Vec<u8>,
}

impl Bench {
    fn new() -> Self {
        let lab = crate::lab();
        let tracker = lab.tracker().start();
        // Holes, repeats and data off every cluster's edge, and an end that is a sector but not a block.
        let parts =
            [disk::text(1, 300_000), vec![0; 3 * MIB], disk::blocks([5; 40]), disk::noise(2, 50 * BLOCK)];
        let mut bytes = parts.concat();
        bytes.resize(4 * MIB, 0);
        bytes.extend(disk::noise(3, 1536));
        lab.disk("raw", &bytes);
        Self { dev: lab.site("dev", &tracker.url()), tracker, lab, bytes }
    }

    fn site(&self, name: &str) -> Site {
        self.lab.site(name, &self.tracker.url())
    }

    fn path(&self, name: &str) -> PathBuf {
        self.lab.path(name)
    }

    fn length(&self, name: &str) -> u64 {
        fs::metadata(self.path(name)).unwrap().len()
    }

    #[track_caller]
    fn sh(&self, line: &str) -> Outcome {
        Program::new("bash").args(["-euo", "pipefail", "-c", line]).in_directory(self.path("")).succeeds()
    }

    fn agent(&self, line: &str) -> Program {
        self.dev.agent(line.split(' '))
    }

    #[track_caller]
    fn add(&self, line: &str) -> String {
        self.agent(&format!("add {line}")).succeeds().text()
    }

    /// Runs the agent with a file piped into it.
    fn pipe(&self, file: &str, line: &str) -> std::process::Output {
        let mut cat = std::process::Command::new("cat")
            .arg(self.path(file))
            .stdout(std::process::Stdio::piped())
            .spawn()
            .unwrap();
        let output = self.agent(line).command().stdin(cat.stdout.take().unwrap()).output().unwrap();
        cat.wait().unwrap();
        output
    }
}
