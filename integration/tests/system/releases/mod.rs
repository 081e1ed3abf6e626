//! Signed releases: the keys that make them, what a site takes, and what a tracker that lies can do.

mod keys;
mod lies;
mod policy;

use std::fs;

use blockferry_integration::{BLOCK, Daemon, Program, Site, disk};

use crate::fleet::{Fleet, agent, files_in};

/// A fleet with a site, paris, that trusts the key `ci` for the tags `web:*`. There are also keys `ops` and `other`.
struct Scene {
    paris: Site,
    daemon: Daemon,
    fleet: Fleet,
}

impl Scene {
    fn new(options: &[&str]) -> Self {
        let fleet = Fleet::new();
        Self::with(fleet.site("paris"), fleet, options)
    }

    fn with(paris: Site, fleet: Fleet, options: &[&str]) -> Self {
        fleet.lab.sh(r#"
            for key in ci ops other; do ssh-keygen -q -t ed25519 -N '' -f $key; done
            echo "ci namespaces=\"blockferry:web:*\" $(cat ci.pub)" > trusted
        "#);
        for number in 1..=3 {
            fleet.lab.disk(&format!("v{number}"), &content(number));
        }
        let hook = "echo $FERRY_IMAGE_NAME >> hooked";
        let daemon =
            paris.daemon().args(["--trust", "trusted", "--on-available", hook]).args(options).start();
        Self { paris, daemon, fleet }
    }

    fn dev(&self, line: &str) -> Program {
        agent(&self.fleet.dev, line)
    }

    /// Pushes a disk to paris as `web:stable`.
    fn release(&self, disk_and_options: &str) -> Program {
        self.dev(&format!("push --to paris --tag web:stable {disk_and_options}"))
    }

    #[track_caller]
    fn assert_boots(&self, number: u64) {
        disk::assert_holds(&self.paris.library().join("tags/web:stable"), &content(number));
    }

    /// These are all that have reached paris, and all that its hook was given.
    #[track_caller]
    fn assert_took_only(&self, names: &[&str]) {
        let hooked = fs::read_to_string(self.fleet.lab.path("hooked")).unwrap_or_default();
        assert_eq!(Vec::from_iter(hooked.lines()), names);
        assert_eq!(
            (files_in(&self.paris, "images").len(), files_in(&self.paris, "incoming").len()),
            (names.len(), 0)
        );
    }
}

fn content(number: u64) -> Vec<u8> {
    disk::noise(number, 8 * BLOCK)
}
