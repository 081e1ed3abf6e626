//! The three sites, one of each kind, with a relay on every path between them.

use blockferry_integration::{Daemon, Lab, Link, MIB, Relay, Site};

use crate::faults::mount::Mount;

/// Each library's file system, while all disks are small.
const ROOM: usize = 96 * MIB;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Place {
    /// The tracker's own.
    Production,
    /// Runs `agent serve`.
    Paris,
    /// Runs only commands.
    Dev,
}

impl Place {
    pub(super) const ALL: [Self; 3] = [Self::Production, Self::Paris, Self::Dev];
    pub(super) const SERVED: [Self; 2] = [Self::Production, Self::Paris];

    pub(super) fn name(self) -> &'static str {
        ["production", "paris", "dev"][self as usize]
    }
}

pub(super) struct Sites {
    pub(super) tracker: Daemon,
    pub(super) paris: Daemon,
    /// To Paris, from Paris to the tracker, and from dev to the tracker.
    pub(super) relays: [Relay; 3],
    sites: [Site; 3],
    /// A file system for each library, or none. The catalog is on none of them.
    pub(super) mounts: Vec<Mount>,
}

impl Sites {
    pub(super) fn start(lab: &Lab, mounted: bool) -> Self {
        let libraries = ["tracker/library", "paris", "dev"].map(|library| lab.path(library));
        let mounts = libraries.iter().filter(|_| mounted).map(|at| Mount::memory(at.clone(), ROOM)).collect();
        let tracker = lab.tracker().start();
        let [from_paris, from_dev] = [(); 2].map(|()| Relay::new(tracker.address(), Link::default()));
        let urls = [tracker.url(), from_paris.url(), from_dev.url()];
        let sites =
            Place::ALL.map(|at| lab.site_in(libraries[at as usize].clone(), at.name(), &urls[at as usize]));
        let paris = sites[Place::Paris as usize].daemon();
        let to_paris = Relay::new(paris.address(), Link::default());
        let paris = paris.args(["--advertise", &to_paris.url()]).start();
        sites[Place::Dev as usize].agent(["verify"]).succeeds();
        Self { tracker, paris, relays: [to_paris, from_paris, from_dev], sites, mounts }
    }

    pub(super) fn enlarge(&self, more: usize) {
        self.mounts.iter().for_each(|mount| mount.resize(ROOM + more));
    }

    pub(super) fn at(&self, place: Place) -> &Site {
        &self.sites[place as usize]
    }
}
