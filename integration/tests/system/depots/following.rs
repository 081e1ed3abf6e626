//! `agent serve --depot --follow`.

use std::fs;

use blockferry_integration::{Daemon, Link, Nginx, Relay, wait_until};

use super::{Scene, release};
use crate::fleet::files_in;

fn follower(scene: &Scene, options: &[&str]) -> Daemon {
    let daemon = scene.site("paris").daemon().args([
        "--depot",
        &scene.depot,
        "--follow",
        "web:stable",
        "--every",
        "100ms",
    ]);
    daemon.args(options).start()
}

#[track_caller]
fn wait_for_release(scene: &Scene, number: usize) {
    let content = release(number);
    wait_until(&format!("v{number}"), || fs::read(scene.link("paris")).is_ok_and(|found| found == content));
}

#[test]
fn a_site_keeps_current_runs_its_hook_and_prunes_only_what_it_followed() {
    let scene = Scene::new();
    let _daemon = follower(&scene, &["--keep", "2", "--on-available", "echo $FERRY_IMAGE_NAME >>hooked"]);
    scene.at("dev", &format!("publish {} --tag other", scene.write(9))).succeeds();
    scene.at("paris", "pull v9").succeeds();
    for number in [1, 2, 3, 4, 3] {
        scene.publish(number);
        wait_for_release(&scene, number);
    }
    wait_until("old releases to go", || files_in(&scene.site("paris"), "images").len() == 3);
    ["v9", "v4"].iter().for_each(|name| drop(scene.at("paris", &format!("verify {name}")).succeeds()));
    let hooked = fs::read_to_string(scene.lab.path("hooked")).unwrap();
    assert!(hooked.ends_with("v1\nv2\nv3\nv4\n"), "{hooked}");
}

#[test]
fn the_link_stays_through_an_outage_a_failing_hook_and_a_restart() {
    let scene = Scene::new();
    scene.publish(1);
    let nginx = Nginx::start(&scene.lab, "");
    let relay = Relay::new(nginx.address(), Link::default());
    let options = [
        "--depot",
        &relay.url(),
        "--follow",
        "web:stable",
        "--every",
        "100ms",
        "--on-available",
        "! cat outage 2>/dev/null",
    ];
    let mut daemon = scene.site("paris").daemon().args(options).start();
    wait_for_release(&scene, 1);

    relay.go_down();
    fs::write(scene.lab.path("outage"), "the pool is full").unwrap();
    scene.publish(2);
    daemon.restart();
    wait_until("a warning", || daemon.log().contains("not following web:stable"));
    scene.assert_boots("paris", 1);
    relay.restore();
    wait_until("the hook to fail", || daemon.log().contains("the pool is full"));
    scene.assert_boots("paris", 1);
    fs::remove_file(scene.lab.path("outage")).unwrap();
    wait_for_release(&scene, 2);
}

#[test]
fn a_follower_that_checks_passes_over_an_unsigned_move() {
    let scene = Scene::new();
    scene.lab.sh("ssh-keygen -q -t ed25519 -N '' -f ci; echo ci $(cat ci.pub) >trusted");
    let daemon = follower(&scene, &["--trust", "trusted"]);
    scene.publishing(1).args(["--sign", "ci"]).succeeds();
    wait_for_release(&scene, 1);
    scene.publishing(2).args(["--unsigned"]).succeeds();
    wait_until("a refusal", || daemon.log().contains("is not signed"));
    assert_eq!(files_in(&scene.site("paris"), "images").len(), 1);
    scene.publishing(3).args(["--sign", "ci"]).succeeds();
    wait_for_release(&scene, 3);
}
