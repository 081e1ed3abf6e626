//! Disks in the formats that people have, made and checked by the tools that people use.

mod archives;
mod chains;
mod containers;
mod contents;
mod damage;
mod devices;
mod inputs;
mod layers;
mod outputs;
mod packings;
mod refusals;
mod trim;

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
        // Tools that make file systems are not on every user's path.
        let line = format!("PATH=$PATH:/usr/sbin:/sbin; {line}");
        Program::new("bash").args(["-euo", "pipefail", "-c", &line]).in_directory(self.path("")).succeeds()
    }

    /// Makes `disk.img`, with an MBR and ext4, and `live.iso`.
    fn make_real_disks(&self) {
        self.sh("mkdir tree; head -c 200000 raw > tree/file; truncate -s 4M disk.img
            echo start=2048 | sfdisk -q disk.img; mkfs.ext4 -qF -d tree -E offset=1048576 disk.img 3M
            xorriso -as mkisofs -quiet -o live.iso tree");
    }

    fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    fn write(&self, name: &str, bytes: impl AsRef<[u8]>) {
        fs::write(self.path(name), bytes).unwrap();
    }

    fn assert_nothing_was_kept(&self) {
        for folder in ["images", "records"] {
            assert_eq!(self.dev.library().join(folder).read_dir().unwrap().count(), 0, "{folder}");
        }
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
