//! This tree's programs with those of each earlier release, in every mix. `make compat-test` runs it.

#![allow(clippy::unwrap_used, reason = "a test's set-up fails by panicking, as the test does")]

mod exports;
mod mix;
mod promotion;
mod releases;
mod staging;
mod transfers;

use std::collections::BTreeMap;

use mix::{CURRENT, in_every_mix};

#[test]
fn a_current_tracker_shows_the_version_of_each_daemon() {
    in_every_mix(|fleet| {
        if fleet.versions.tracker != CURRENT {
            return;
        }
        let listed = fleet.production.tracker(["sites"]).json();
        let sites = listed["sites"].as_array().unwrap().iter();
        let shown: BTreeMap<_, _> =
            sites.map(|site| (site["site"].as_str().unwrap(), site["version"].as_str())).collect();
        assert_eq!([shown["production"], shown["paris"]], [Some(CURRENT), Some(fleet.versions.site)]);

        let table = fleet.production.tracker(["sites"]).succeeds().text();
        let row = table.lines().find(|row| row.contains("paris")).unwrap();
        assert!(row.split_whitespace().any(|cell| cell == fleet.versions.site), "{table}");
    });
}
