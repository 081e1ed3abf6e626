//! Looking after sites with no shell there.

use std::fs;

use blockferry_integration::{BLOCK, disk, wait_until};
use blockferry_model::failure::Kind;

use super::{Scene, release};
use crate::fleet::{Fleet, agent, files_in, image_of, list};

#[test]
fn a_sites_daemon_removes_prunes_pins_and_verifies_for_a_command_elsewhere() {
    let mut scene = Scene::new();
    let [two, three] =
        ["v2", "v3"].map(|name| image_of(&scene.dev(&format!("push {name} --to paris")).json()));
    let laptop = scene.site("laptop");
    let at_paris = |line: &str| agent(&laptop, line).args(["--at", "paris"]);
    at_paris("pin v2").succeeds();
    at_paris("remove v2").fails(Kind::Conflict).saying("pinned");
    assert_eq!(list(&at_paris("prune --keep 0 --dry-run").json()["removed"]), [three.as_str()]);
    assert_eq!(list(&at_paris("prune --keep 0").json()["removed"]), [three.as_str()]);
    at_paris("unpin v2").succeeds();
    assert!(at_paris("remove v2").succeeds().text().contains(&format!("removed {two} (v2)")));
    at_paris("remove v2").fails(Kind::NotFound).saying("paris");
    assert!(files_in(&scene.site("paris"), "images").len() == 1 && !laptop.library().exists());

    assert_eq!(at_paris("verify").json()["images"][0]["verdict"], "matches");
    disk::patch(&fs::canonicalize(scene.link("paris", "web:stable")).unwrap(), 0, b"rot");
    assert_eq!(
        at_paris("verify web:stable --json").fails(Kind::Verification).json()["images"][0]["verdict"],
        "differs"
    );
    scene.stop("paris");
    at_paris("verify").fails(Kind::Unreachable).saying("offline");
    agent(&laptop, "verify --at pairs").fails(Kind::NotFound).saying("tracker sites");
}

#[test]
fn a_deleted_tag_takes_its_links_and_leaves_its_history() {
    let mut scene = Scene::new();
    scene.stop("tokyo");
    assert_eq!(scene.fleet.dev.tracker(["tags"]).json()["tags"][0]["name"], "v1");
    scene.dev("tag web:stable --delete").succeeds();
    scene.daemon("tokyo").restart();
    wait_until("the links to go", || scene.booted() == [0, 0, 0]);
    assert!(list(&scene.fleet.dev.tracker(["tags"]).json()["tags"]).is_empty());
    scene.dev("tag web:stable --delete").fails(Kind::NotFound);
    scene.dev("tag web:stable v1 --expect none").succeeds();
    assert_eq!(
        (scene.booted(), list(&scene.fleet.dev.tracker(["history"]).json()["history"]).len()),
        ([1, 1, 1], 2)
    );
}

#[test]
fn retiring_a_site_warns_of_what_only_it_and_a_runner_hold() {
    let mut scene = Scene::new();
    scene.dev("push v2 --to tokyo").succeeds();
    let retire = scene.fleet.dev.tracker(["retire", "tokyo"]);
    retire.fails(Kind::Conflict).saying("stop its daemon");
    retire.clone().args(["--dry-run"]).succeeds().saying("(v2)");
    scene.stop("tokyo");
    let retired = retire.json();
    assert_eq!(Vec::from_iter(list(&retired["only_copies"]).iter().map(|image| &image["name"])), ["v2"]);
    assert!(
        scene.posting("tokyo").is_null()
            && !scene.fleet.dev.tracker(["sites"]).succeeds().text().contains("tokyo")
    );
    scene.fleet.dev.tracker(["check"]).succeeds();
    retire.fails(Kind::NotFound);

    scene.daemon("tokyo").restart();
    assert_eq!(scene.dev("status v2").json()["sites"]["tokyo"]["status"], "available");
}

#[test]
fn a_daemon_keeps_to_its_rules_and_never_at_the_cost_of_a_rollback() {
    let scene = Scene::with(Fleet::new(), "", |site| match site {
        "canary" => vec!["--keep", "3"],
        "paris" => vec!["--room", "1kB"],
        _ => Vec::new(),
    });
    for number in 2..=5 {
        scene.fleet.lab.disk(&format!("r{number}"), &release(number));
        scene.dev(&format!("push r{number} --to canary --to paris --to tokyo --tag web:stable")).succeeds();
    }
    wait_until("old releases to go", || {
        super::SITES.map(|site| files_in(&scene.site(site), "images").len()) == [3, 2, 5]
    });
    assert!(scene.daemons["paris"].log().contains("all that it holds is needed"));
    scene.dev("tag web:stable --rollback").succeeds();
    assert_eq!(scene.booted(), [4, 4, 4]);
}

#[test]
fn a_follower_that_verifies_itself_fetches_again_what_has_rotted() {
    let scene = Scene::with(Fleet::new(), "", |site| {
        if site == "paris" { vec!["--verify-every", "500ms", "--follow", "web:stable"] } else { Vec::new() }
    });
    disk::patch(&fs::canonicalize(scene.link("paris", "web:stable")).unwrap(), BLOCK as u64, b"rot");
    wait_until("it to be mended", || {
        fs::read(scene.link("paris", "web:stable")).is_ok_and(|bytes| bytes == release(1))
    });
    wait_until("a scheduled check", || scene.daemons["paris"].log().contains("verified"));
}
