//! Supplies that are away or wrong, and servers that restart.

use std::fs;

use blockferry_integration::{Export, MIB, Program, args, disk, wait_until};
use blockferry_model::failure::Kind;

use super::{SIZE, Scene, at, release};
use crate::fleet::{agent, files_in};

#[test]
fn with_no_supply_a_read_waits_and_then_fails_and_what_has_come_is_still_served() {
    let scene = Scene::new();
    let export = scene.export("v1 --fill never --retry-for 2s");
    export.reading([at(3)]).succeeds();
    scene.relay.go_down();
    let failed = export.reading([at(20)]).run();
    assert!(!failed.status.success() && failed.text().contains("Input/output error"), "{failed}");
    export.reading([at(3)]).succeeds();
    scene.relay.restore();
    wait_until("it to come back", || export.reading([at(20)]).run().status.success());
    export.assert_is(&scene.file("v1"));
}

#[test]
fn a_read_outlasts_a_restart_of_the_tracker() {
    let mut scene = Scene::new();
    let export = scene.export("v1 --fill never");
    scene.fleet.tracker.kill();
    let mut read = export.reading([at(20)]).spawn();
    wait_until("it to miss the tracker", || export.log().contains("trying again"));
    scene.fleet.tracker.restart();
    read.wait().succeeded();
}

#[test]
fn qemu_rides_out_a_restart_of_the_server_which_loses_nothing() {
    let scene = Scene::new();
    let mut export = scene.export("web:stable --fill never");
    scene.relay.trickle_after(8 * MIB as u64);
    let options = format!(
        "driver=nbd,server.type=unix,server.path=nbd.sock,export={},reconnect-delay=170",
        scene.image
    );
    let copy = Program::new("qemu-img").args(args!["convert", "--image-opts", options, "-O", "raw", "copy"]);
    let mut copy = copy.in_directory(scene.file("")).spawn();
    wait_until("a third to have come", || !scene.relay.is_armed());
    export.kill();
    scene.relay.cut();
    scene.relay.restore();
    let _export = scene.export("web:stable --fill never");
    copy.wait().succeeded();
    disk::assert_same(&scene.file("v1"), &scene.file("copy"));
    // What was on its way, or not yet written, comes again.
    assert!(scene.fetched() < SIZE + 4 * MIB, "{}", scene.fetched());
}

#[test]
fn a_client_of_one_image_is_not_given_the_next_that_its_tag_names() {
    let scene = Scene::new();
    let url = scene.export("web:stable --fill never").url.clone();
    scene.fleet.release("v2", &release(2));
    agent(&scene.fleet.dev, "tag web:stable v2").succeeds();
    let export = scene.export("web:stable --fill never");
    assert!(!Program::new("nbdinfo").args(["--size", &url]).run().status.success());
    export.assert_is(&scene.file("v2"));
}

#[test]
fn wrong_blocks_from_a_source_reach_no_client() {
    let scene = Scene::new();
    let export = scene.export("v1 --fill never --retry-for 1s");
    let source = fs::canonicalize(scene.fleet.production.library().join("tags/web:stable")).unwrap();
    disk::patch(&source, at(20).start, b"rot");
    let failed = export.reading([at(20)]).run();
    assert!(failed.text().contains("Input/output error"), "{failed}");
}

#[test]
fn only_a_signed_release_is_served_under_trust_even_if_the_site_holds_it() {
    let scene = Scene::new();
    scene.fleet.lab.sh(r#"ssh-keygen -q -t ed25519 -N '' -f ci; echo "ci namespaces=\"blockferry:web:*\" $(cat ci.pub)" >trusted"#);
    let refused =
        |line: &str| drop(scene.nbd(line).args(["--trust", "trusted"]).fails(Kind::Denied).saying("signed"));
    agent(&scene.fleet.dev, "publish v1 --depot www --tag web:stable").succeeds();
    ["web:stable", "v1", &scene.image, "web:stable --depot www"].into_iter().for_each(refused);
    assert!(scene.fetched() < MIB);
    agent(&scene.paris, "pull v1 --stage").succeeds();
    [scene.image.clone(), format!("{} --depot www", scene.image)].iter().for_each(|line| refused(line));

    scene.fleet.lab.disk("v2", &release(2));
    agent(&scene.fleet.dev, "push v2 --tag web:stable --sign ci").succeeds();
    agent(&scene.fleet.dev, "publish v2 --depot www --tag web:stable --sign ci").succeeds();
    for (site, from) in [("oslo", ""), ("tokyo", " --depot www")] {
        let line = format!("nbd web:stable --listen 127.0.0.1:0 --fill never --trust trusted{from}");
        Export::start(&agent(&scene.fleet.site(site), &line)).assert_is(&scene.file("v2"));
    }
}

#[test]
fn blocks_that_rot_after_they_have_come_are_fetched_again_and_then_need_no_supply() {
    let scene = Scene::new();
    let export = scene.export("v1 --fill never --retry-for 3s");
    export.reading([at(3)]).succeeds();
    disk::patch(&files_in(&scene.paris, "clusters")[0], at(3).start, b"rot");
    wait_until("it to be mended", || export.reading([at(3)]).run().status.success());
    scene.relay.go_down();
    export.reading([at(3)]).succeeds();
    scene.relay.restore();
    wait_until("all to be read", || Export::comparing(&export.url, &scene.file("v1")).run().status.success());
}

#[test]
fn two_exports_of_one_image_take_turns_and_neither_counts_as_a_failure() {
    let scene = Scene::new();
    let _daemon = scene.paris.daemon().args(["--keep-partial", "1s"]).start();
    let first = scene.export("v1 --fill never");
    first.reading([at(3)]).succeeds();
    let second = Export::start(&agent(&scene.paris, "nbd v1 --socket second.sock --fill never"));
    wait_until("both to rest", || second.log().contains("nothing more is wanted"));
    let before = scene.fetched();
    first.reading([at(20)]).succeeds();
    second.reading([at(3), at(20)]).succeeds();
    assert!(scene.fetched() - before < MIB);
    assert!(!scene.fleet.tracker.log().contains("WARN"), "{}", scene.fleet.tracker.log());
}
