//! Trackers that share a PostgreSQL database.

mod connecting;
mod failover;
mod migration;
mod sharing;
mod urls;

use blockferry_integration::{Daemon, DaemonSetup, Lab, Postgres, Site};

use crate::fleet::{matrix_at, naive_matrix};

/// A tracker with a directory of its own and no site.
fn tracker(lab: &Lab, name: &str, store: &str) -> DaemonSetup {
    lab.tracker_in(lab.path(name)).args(["--no-site"]).env("FERRY_STORE", store)
}

/// Two trackers on a new database.
struct Pair {
    trackers: [Daemon; 2],
    database: Postgres,
    lab: Lab,
}

impl Pair {
    fn start() -> Self {
        Self::with(|_, setup| setup)
    }

    /// Both start at the same moment.
    fn with(change: impl Fn(usize, DaemonSetup) -> DaemonSetup) -> Self {
        let (lab, database) = (crate::lab(), Postgres::start());
        let setups =
            [0, 1].map(|index| change(index, tracker(&lab, &format!("tracker-{index}"), &database.url())));
        let trackers = std::thread::scope(|threads| {
            setups.map(|setup| threads.spawn(|| setup.start())).map(|thread| thread.join().unwrap())
        });
        Self { trackers, database, lab }
    }

    /// A site that knows these trackers, in this order.
    fn site(&self, name: &str, trackers: &[usize]) -> Site {
        let urls: Vec<_> = trackers.iter().map(|&index| self.trackers[index].url()).collect();
        self.lab.site(name, &urls.join(","))
    }

    #[track_caller]
    fn check(&self) {
        self.lab.tracker_command(["check", "--store", &self.database.url()]).succeeds();
    }
}

/// Holds a site's view of the matrix against images whose blocks were made from these labels.
#[track_caller]
fn assert_matrix(site: &Site, images: &[(String, Vec<u64>)]) {
    assert_eq!(matrix_at(site), naive_matrix(images.iter().map(|(image, labels)| (image, labels))));
}
