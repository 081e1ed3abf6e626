//! Never a wrong disk and never a lost one, whatever dies, lies or fills up.

mod audit;
mod chaos;
mod collisions;
mod doubt;
mod fail_points;
mod full_disk;
pub(crate) mod gate;
mod holders;
mod layouts;
mod mount;
mod owners;
mod pipeline;
mod power_cut;
mod pruning;
mod recovery;
mod resume;
mod rot;
mod rows;
mod stalls;
mod versions;
mod writers;

use blockferry_integration::{Daemon, Lab, Site};

use crate::fleet::{bytes, image_of, streamed};

/// The tracker's own site, as a command on the tracker's machine sees it.
fn production(lab: &Lab, tracker: &Daemon) -> Site {
    lab.site_in(tracker.directory().join("library"), "production", &tracker.url())
}

/// An image as a site can build it from its own files.
#[track_caller]
fn assert_builds(site: &Site, image: &str, expected: &[u8]) {
    assert!(streamed(site, image) == expected, "{image} was built wrong");
}
