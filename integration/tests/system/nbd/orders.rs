//! The order in which a boot read its blocks.

use blockferry_integration::{Export, MIB, Program, Relay, Site, args, wait_until};

use super::{Scene, at, release};
use crate::fleet::{agent, files_in};

/// In MiB into the first release.
const BOOT: [usize; 10] = [20, 2, 15, 7, 22, 4, 17, 9, 1, 14];

/// Boots `v1` at paris, until its order is kept.
fn record(scene: &Scene) {
    let mut export = scene.export("v1 --fill never");
    export.reading(BOOT.map(at)).succeeds();
    assert!(export.terminate().succeeded().stderr.contains("kept a boot order"));
}

/// Starts an export, waits until it has fetched all that it wants, and boots it with no supply.
fn assert_boots_from_what_came_ahead(site: &Site, line: &str, shift: usize, cut: impl FnOnce()) {
    let program = agent(site, &format!("nbd {line} --listen 127.0.0.1:0 --fill never --retry-for 0s"));
    let export = Export::start(&program);
    wait_until("it to rest", || export.log().contains("nothing more is wanted"));
    cut();
    export.reading(BOOT.map(|mebibytes| at(mebibytes + shift))).succeeds();
    assert!(!export.reading([at(6 + shift)]).run().status.success());
}

#[test]
fn the_tracker_keeps_it_for_other_sites_and_for_the_next_release() {
    let scene = Scene::new();
    record(&scene);
    scene.fleet.release("v3", &release(3));
    for (site, image, shift) in [("oslo", "v1", 0), ("tokyo", "v3", 2)] {
        let relay = Relay::new(scene.fleet.tracker.address(), Default::default());
        assert_boots_from_what_came_ahead(&scene.fleet.lab.site(site, &relay.url()), image, shift, || {
            relay.go_down()
        });
        assert!(relay.traffic().down < 6 * MIB as u64);
    }
    scene.fleet.dev.tracker(["check"]).succeeds();
}

#[test]
fn a_depot_keeps_it_and_hands_it_on_to_a_release_that_nobody_has_booted() {
    let scene = Scene::new();
    agent(&scene.fleet.dev, "publish v1 --depot www --tag web:stable").succeeds();
    record(&scene);
    agent(&scene.paris, &format!("publish {} --depot www", scene.image)).succeeds();
    scene.fleet.lab.disk("v3", &release(3));
    for line in ["publish v3 --tag web:stable", "depot prune --keep 1 --grace 0s", "depot check"] {
        agent(&scene.fleet.dev, line).args(["--depot", "www"]).succeeds();
    }
    let cut = || drop(scene.fleet.lab.sh("mv www gone"));
    assert_boots_from_what_came_ahead(&scene.fleet.site("oslo"), "web:stable --depot www", 2, cut);
}

#[test]
fn a_copy_a_glance_or_a_shorter_boot_leaves_it_as_it_is_unless_one_is_recorded_on_purpose() {
    let scene = Scene::new();
    record(&scene);
    let kept = || std::fs::read(&files_in(&scene.paris, "boots")[0]).unwrap();
    let (before, shorter) = (kept(), || BOOT[1..9].iter().map(|&mebibytes| at(mebibytes)));
    let mut export = scene.export("v1 --fill never");
    export.reading(shorter()).succeeds();
    Program::new("nbdinfo").args([&export.url]).succeeds();
    Program::new("nbdcopy").args(args![export.url, "null:"]).succeeds();
    export.terminate().succeeded();
    assert_eq!(kept(), before);

    let mut export = scene.export("v1 --fill never --boot-order record");
    export.reading(shorter()).succeeds();
    export.terminate().succeeded();
    assert!(kept().len() < before.len());
}
