//! A runner, a tracker and a site, each either of an earlier release or of this tree.

use std::{env, path::PathBuf};

use blockferry_integration::{Binaries, Daemon, Lab, PastRelease, Site};

pub(crate) const CURRENT: &str = env!("CARGO_PKG_VERSION");

pub(crate) struct Versions {
    pub(crate) runner: &'static str,
    pub(crate) tracker: &'static str,
    pub(crate) site: &'static str,
}

pub(crate) struct Fleet {
    pub(crate) versions: Versions,
    /// The tracker's own site, and commands of the tracker's version.
    pub(crate) production: Site,
    /// A site with a daemon, and commands of that daemon's version.
    pub(crate) paris: Site,
    _paris: Daemon,
    tracker: Daemon,
    runners: Lab,
    sites: Lab,
    _trackers: Lab,
}

/// Runs a check on a fresh fleet of each of the eight mixes, for each earlier release. The mix with only old programs
/// shows that the check asks nothing that the release did not do.
pub(crate) fn in_every_mix(check: impl Fn(&Fleet)) {
    let built = PathBuf::from(env::var_os("COMPAT_RELEASES").expect("run this with `make compat-test`"));
    let current = Binaries {
        agent: env!("CARGO_BIN_EXE_agent-under-test").into(),
        tracker: env!("CARGO_BIN_EXE_tracker-under-test").into(),
    };
    for release in PastRelease::all() {
        assert_ne!(release.version, CURRENT, "raise the workspace's version past the last release");
        let builds = [
            (release.version, Binaries::in_directory(&release.directory(&built))),
            (CURRENT, current.clone()),
        ];
        for mix in 0..8 {
            let [runner, tracker, site] = [2, 1, 0].map(|bit| &builds[mix >> bit & 1]);
            let versions = Versions { runner: runner.0, tracker: tracker.0, site: site.0 };
            // A failed test shows its output, whose last such line names the mix.
            println!("runner {}, tracker {}, site {}", runner.0, tracker.0, site.0);
            check(&Fleet::start(versions, [runner, tracker, site].map(|build| Lab::new(build.1.clone()))));
        }
    }
}

impl Fleet {
    fn start(versions: Versions, [runners, trackers, sites]: [Lab; 3]) -> Self {
        let tracker = trackers.tracker().start();
        let production = trackers.site_in(tracker.directory().join("library"), "production", &tracker.url());
        let paris = sites.site("paris", &tracker.url());
        let _paris = paris.daemon().start();
        Self { versions, production, paris, _paris, tracker, runners, sites, _trackers: trackers }
    }

    /// A library with no daemon. A new name gives an empty one.
    pub(crate) fn runner(&self, name: &str) -> Site {
        self.runners.site(name, &self.tracker.url())
    }

    /// The two sites that run a daemon, by name.
    pub(crate) fn served(&self) -> [(&str, &Site); 2] {
        [("production", &self.production), ("paris", &self.paris)]
    }

    /// Another site of the same version as `paris`. Nobody can dial it, so it dials all its links.
    pub(crate) fn behind_nat(&self, name: &str) -> (Site, Daemon) {
        self.site_with(name, &["--advertise", "none"])
    }

    pub(crate) fn site_with(&self, name: &str, options: &[&str]) -> (Site, Daemon) {
        let site = self.sites.site(name, &self.tracker.url());
        let daemon = site.daemon().args(options).start();
        (site, daemon)
    }

    pub(crate) fn disk(&self, name: &str, bytes: &[u8]) -> PathBuf {
        self.runners.disk(name, bytes)
    }

    /// A place for a command's output.
    pub(crate) fn path(&self, name: &str) -> PathBuf {
        self.runners.path(name)
    }
}
