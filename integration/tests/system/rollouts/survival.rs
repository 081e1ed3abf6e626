//! The tracker holds the wish, so a roll-out outlives its command, its tracker and its sites' absence.

use std::fs;

use blockferry_integration::{Postgres, wait_until};
use blockferry_model::failure::Kind;

use super::{IN_WAVES, SITES, Scene, release};
use crate::fleet::{Fleet, agent, list};

#[test]
fn it_waits_at_its_check_through_a_kill_and_a_restart_with_the_runner_gone() {
    let mut scene = Scene::new();
    let check = ["--check", "touch checking; while [ ! -e pass ] && [ -e checking ]; do sleep 0.1; done"];
    let mut first = scene.dev(IN_WAVES).args(check).spawn();
    wait_until("the check", || scene.fleet.lab.path("checking").exists());
    first.kill();
    scene.fleet.lab.sh("rm -r dev v2 checking");
    scene.fleet.tracker.restart();
    scene.wait_until_it_says("waiting for its check");
    assert_eq!(scene.booted(), [2, 1, 1]);

    fs::write(scene.fleet.lab.path("pass"), "").unwrap();
    agent(&scene.site("laptop"), IN_WAVES).args(check).succeeds();
    assert_eq!(scene.booted(), [2, 2, 2]);
}

#[test]
fn it_goes_on_by_itself_once_a_site_that_was_off_is_back() {
    let mut scene = Scene::new();
    scene.stop("tokyo");
    scene.dev(IN_WAVES).args(["--timeout", "1s"]).fails(Kind::Interrupted).saying("goes on");
    scene.wait_until_it_says("wave 2 of 2: tokyo: it is offline");
    scene.fleet.tracker.restart();
    assert_eq!(scene.booted(), [2, 1, 1]);
    scene.daemon("tokyo").restart();
    scene.wait_for([2, 2, 2]);
    scene.wait_until_it_says("done");
}

#[test]
fn a_site_that_was_passed_over_catches_up() {
    let mut scene = Scene::new();
    scene.stop("tokyo");
    scene.dev(IN_WAVES).args(["--tolerate", "1"]).succeeds();
    let posting = scene.posting("tokyo");
    assert_eq!(
        [&posting["wanted"]["name"], &posting["linked"]["name"], &posting["why"]],
        ["v2", "v1", "it is offline"]
    );
    scene.daemon("tokyo").restart();
    scene.wait_for([2, 2, 2]);
}

#[test]
fn a_crash_as_the_links_move_leaves_all_of_one_release() {
    let mut scene = Scene::new();
    scene.dev("tag web:data v1").succeeds();
    scene.daemon("canary").restart_with(|daemon| daemon.faults("tag.exchange=return(crash)"));
    scene.dev("rollout web:stable v2 --with web:data=v3 --wave canary --detach").succeeds();
    wait_until("the crash", || !scene.daemon("canary").is_running());
    let linked = |scene: &Scene| ["web:stable", "web:data"].map(|tag| scene.linked("canary", tag));
    assert_eq!(linked(&scene), [1, 1]);
    // Links that moved one by one would pass this point.
    scene.daemon("canary").restart_with(|daemon| daemon.faults("tag.link=return(crash)"));
    scene.wait_until_it_says("done");
    assert_eq!(linked(&scene), [2, 3]);
}

#[test]
fn sites_pass_the_image_on() {
    let fleet = Fleet::new();
    let _sites = Vec::from_iter((0..7).map(|number| fleet.served(&format!("edge-{number}"))));
    fleet.release("v1", &release(1));
    agent(&fleet.dev, "rollout web:stable v1 --wave edge-*").succeeds();
    let log = fleet.tracker.log();
    // Both ends may dial, so a transfer may be there twice.
    let supplied = log.lines().filter_map(|line| line.strip_suffix(": supplying")?.rsplit(' ').next());
    assert_eq!(std::collections::BTreeSet::from_iter(supplied).len(), 2);
}

#[test]
fn two_trackers_of_one_database_move_each_wave_once() {
    let (lab, database) = (crate::lab(), Postgres::start());
    let trackers = ["one", "two"].map(|name| {
        lab.tracker_in(lab.path(name)).args(["--no-site"]).env("FERRY_STORE", database.url()).start()
    });
    let _daemons = Vec::from_iter(
        SITES
            .iter()
            .zip(trackers.iter().cycle())
            .map(|(name, tracker)| lab.site(name, &tracker.url()).daemon().start()),
    );
    let dev = lab.site("dev", &trackers[0].url());
    dev.add(&lab.disk("v2", &release(2)));
    agent(&dev, IN_WAVES).succeeds();
    assert!(SITES.iter().all(|site| fs::read(lab.path(site).join("tags/web:stable")).unwrap() == release(2)));
    let history = dev.tracker(["history"]).json();
    let places = Vec::from_iter(list(&history["history"]).iter().map(|moved| list(&moved["sites"]).len()));
    assert_eq!(places[..2], [1, 2]);
    assert!(places[2..].iter().all(|&sites| sites == 0), "{history:#}");
}
