//! Tags that differ between sites, roll-outs, and looking after a fleet from one desk.

mod desk;
mod followers;
mod forwarding;
mod hooks;
mod rights;
mod survival;
mod waves;

use std::{collections::BTreeMap, fs, path::PathBuf};

use blockferry_integration::{BLOCK, Daemon, Program, Site, disk, wait_until};
use serde_json::Value;

use crate::fleet::{Fleet, agent, list};

const SITES: [&str; 3] = ["canary", "paris", "tokyo"];
const IN_WAVES: &str = "rollout web:stable v2 --wave canary --wave paris,tokyo";

/// Three sites that boot `v1` as `web:stable`. The runner `dev` has added `v2` and `v3`.
struct Scene {
    daemons: BTreeMap<&'static str, Daemon>,
    fleet: Fleet,
}

impl Scene {
    fn new() -> Self {
        Self::with(Fleet::new(), "", |_| Vec::new())
    }

    /// `options` gives those of each site's daemon, and `signing` those of the first push.
    fn with(fleet: Fleet, signing: &str, options: impl Fn(&str) -> Vec<&'static str>) -> Self {
        let start = |name| (name, fleet.site(name).daemon().args(options(name)).env("SITE", name).start());
        let scene = Self { daemons: SITES.map(start).into(), fleet };
        (1..=3).for_each(|number| drop(scene.fleet.build(&format!("v{number}"), &release(number))));
        scene
            .dev(format!("push v1 --to canary --to paris --to tokyo --tag web:stable {signing}").trim())
            .succeeds();
        scene
    }

    fn dev(&self, line: &str) -> Program {
        agent(&self.fleet.dev, line)
    }

    fn site(&self, name: &str) -> Site {
        self.fleet.site(name)
    }

    fn daemon(&mut self, name: &str) -> &mut Daemon {
        self.daemons.get_mut(name).unwrap()
    }

    /// Stops a daemon, and waits until the tracker knows.
    fn stop(&mut self, name: &str) {
        self.daemon(name).terminate();
        let is_down = |site: &Value| site["site"] == name && site["live"] == false;
        wait_until("it to be offline", || {
            list(&self.fleet.dev.tracker(["sites"]).json()["sites"]).iter().any(is_down)
        });
    }

    fn link(&self, site: &str, tag: &str) -> PathBuf {
        self.fleet.lab.path(site).join("tags").join(tag)
    }

    /// The release that a link leads to, by its bytes, or 0 if there is no link.
    fn linked(&self, site: &str, tag: &str) -> usize {
        fs::read(self.link(site, tag))
            .map_or(0, |bytes| (1..10).find(|&number| release(number) == bytes).unwrap())
    }

    fn booted(&self) -> [usize; 3] {
        SITES.map(|site| self.linked(site, "web:stable"))
    }

    #[track_caller]
    fn wait_for(&self, releases: [usize; 3]) {
        wait_until(&format!("the sites to boot {releases:?}"), || {
            let booted = self.booted();
            assert!(!booted.contains(&0), "a site is without its link: {booted:?}");
            booted == releases
        });
    }

    #[track_caller]
    fn wait_until_it_says(&self, words: &str) {
        wait_until(words, || self.dev("rollout web:stable --status").run().text().contains(words));
    }

    /// What `tracker fleet` has of `web:stable` at a site.
    #[track_caller]
    fn posting(&self, site: &str) -> Value {
        let fleet = self.fleet.dev.tracker(["fleet", "web:stable"]).json();
        list(&fleet["fleet"]).iter().find(|posting| posting["site"] == site).cloned().unwrap_or_default()
    }

    fn lines(&self, file: &str) -> Vec<String> {
        fs::read_to_string(self.fleet.lab.path(file)).unwrap_or_default().lines().map(Into::into).collect()
    }
}

fn release(number: usize) -> Vec<u8> {
    disk::chain(64 * BLOCK, 4).nth(number - 1).unwrap()
}
