//! Images that are served before they have arrived, judged by qemu and libnbd.

mod arriving;
mod daemons;
mod held;
mod mistakes;
mod orders;
mod trouble;

use std::{ops::Range, path::PathBuf};

use blockferry_integration::{Export, Link, MIB, Program, Relay, Site, disk};

use crate::fleet::{Fleet, agent};

const SIZE: usize = 24 * MIB;

/// Production holds `v1` as `web:stable`, and paris reaches it over a relay.
struct Scene {
    paris: Site,
    relay: Relay,
    image: String,
    fleet: Fleet,
}

impl Scene {
    fn new() -> Self {
        Self::over(Link::default())
    }

    fn over(link: Link) -> Self {
        let fleet = Fleet::new();
        let (image, relay) = (fleet.release("v1", &release(1)), Relay::new(fleet.tracker.address(), link));
        agent(&fleet.dev, "tag web:stable v1").succeeds();
        Self { paris: fleet.lab.site("paris", &relay.url()), relay, image, fleet }
    }

    fn nbd(&self, line: &str) -> Program {
        agent(&self.paris, &format!("nbd --socket nbd.sock {line}"))
    }

    #[track_caller]
    fn export(&self, line: &str) -> Export {
        Export::start(&self.nbd(line))
    }

    fn file(&self, name: &str) -> PathBuf {
        self.fleet.lab.path(name)
    }

    fn fetched(&self) -> usize {
        self.relay.traffic().down as usize
    }

    fn status(&self, image: &str) -> String {
        self.fleet.dev.status(image, "paris")
    }
}

/// Noise, with a hole of 2 MiB in the middle. Each later release has all of it 1 MiB further on, after a new beginning.
fn release(number: usize) -> Vec<u8> {
    let mut bytes = disk::noise(1, SIZE);
    bytes[11 * MIB..13 * MIB].fill(0);
    [disk::noise(number as u64, (number - 1) * MIB), bytes].concat()
}

/// 64 KiB, so many MiB into a disk.
fn at(mebibytes: usize) -> Range<u64> {
    (mebibytes * MIB) as u64..(mebibytes * MIB + (64 << 10)) as u64
}
