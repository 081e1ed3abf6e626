//! A URL as FILE, from real servers and through real proxies, and from servers that misbehave.

mod checksums;
mod cuts;
mod mock;
mod routes;
mod serving;

use std::path::PathBuf;

use blockferry_integration::{MIB, Program, disk};

use crate::fleet::{Fleet, agent, files_in};

/// A fleet, and a disk with a hole that is the file `www/web.img`.
struct Scene {
    fleet: Fleet,
    bytes: Vec<u8>,
}

impl Scene {
    fn new() -> Self {
        let (fleet, bytes) =
            (Fleet::new(), [disk::noise(1, MIB), vec![0; 2 * MIB], disk::noise(2, MIB)].concat());
        std::fs::create_dir(fleet.lab.path("www")).unwrap();
        fleet.lab.disk("www/web.img", &bytes);
        Self { fleet, bytes }
    }

    fn agent(&self, line: &str) -> Program {
        agent(&self.fleet.dev, line)
    }

    #[track_caller]
    fn sh(&self, line: &str) -> String {
        self.fleet.lab.sh(line)
    }

    /// `algorithm` is sha256 or sha512.
    fn checksum(&self, algorithm: &str, file: &str) -> String {
        format!("{algorithm}:{}", self.sh(&format!("{algorithm}sum {file} | cut -d' ' -f1")))
    }

    /// Runs an `add` or a `push`, and holds its image against these bytes.
    #[track_caller]
    fn assert_takes(&self, command: &Program, bytes: &[u8]) {
        let image = crate::fleet::image_of(&command.json());
        assert!(crate::fleet::streamed(&self.fleet.dev, &image) == bytes, "`{command}` gave another disk");
    }

    fn unfinished(&self) -> Vec<PathBuf> {
        files_in(&self.fleet.dev, "incoming")
    }

    #[track_caller]
    fn assert_nothing_is_kept(&self) {
        assert_eq!(crate::fleet::contents(&self.fleet.dev), [] as [PathBuf; 0]);
    }
}
