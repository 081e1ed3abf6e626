//! An export of an image that is not here.

use blockferry_integration::{Export, Link, MIB, Program, args, delivered, disk, wait_until};

use super::{SIZE, Scene, at, release};
use crate::fleet::{agent, bytes, files_in};

#[test]
fn the_rest_fills_in_once_and_the_client_stays_connected() {
    let scene = Scene::over(Link::new(100, 10));
    let export = scene.export("web:stable");
    scene.fleet.lab.sh("mkfifo commands");
    let session = format!("qemu-io -r -f raw '{}' <>commands", export.url);
    let mut client =
        Program::new("sh").args(["-c", &format!("exec {session}")]).in_directory(scene.file("")).spawn();
    scene.fleet.lab.sh("echo 'read -v 20M 16' >commands");
    wait_until("it to be available", || scene.status(&scene.image) == "available");
    scene.fleet.lab.sh("echo 'read -v 5M 16' >commands");
    wait_until("both reads", || client.output().matches("read 16/16").count() == 2);
    let (said, disk) = (client.kill().text(), release(1));
    for offset in [20 * MIB, 5 * MIB] {
        let expected =
            Vec::from_iter(disk[offset..][..16].iter().map(|byte| format!("{byte:02x}"))).join(" ");
        assert!(said.contains(&expected), "{said}");
    }
    export.assert_is(&scene.file("v1"));
    disk::assert_same(&scene.file("v1"), &scene.paris.library().join("tags/web:stable"));
    assert!(scene.fetched() < (SIZE - 2 * MIB) * 102 / 100, "{}", scene.fetched());
}

#[test]
fn a_read_goes_ahead_of_the_fill() {
    let scene = Scene::over(Link::new(8, 20));
    let export = scene.export("v1");
    wait_until("the fill to begin", || scene.fetched() > 2 * MIB);
    export.reading([at(23), at(17)]).succeeds();
    assert!(scene.fetched() < SIZE * 2 / 3, "{}", scene.fetched());
}

#[test]
fn with_no_fill_only_what_is_read_comes_and_a_later_pull_takes_that_over() {
    let scene = Scene::new();
    let export = scene.export("v1 --fill never");
    export.reading([3, 9, 12, 20, 3].map(at)).succeeds();
    let fetched = scene.fetched();
    assert!(fetched < 3 * MIB && files_in(&scene.paris, "images").is_empty(), "{fetched}");

    let pulled = agent(&scene.paris, "pull v1").json();
    assert!(bytes(&pulled, "resumed") >= 3 * (64 << 10), "{pulled:#}");
    disk::assert_same(&scene.file("v1"), &delivered(&pulled, "paris"));
    export.assert_is(&scene.file("v1"));
    assert!(scene.fetched() < (SIZE - 2 * MIB) * 102 / 100, "{}", scene.fetched());
}

#[test]
fn several_connections_copy_it_and_it_is_then_staged() {
    let scene = Scene::new();
    let export = scene.export("v1 --fill never");
    Program::new("nbdcopy")
        .args(args!["--connections=4", "--threads=4", export.url, scene.file("copy")])
        .succeeds();
    disk::assert_same(&scene.file("v1"), &scene.file("copy"));
    wait_until("it to be staged", || scene.status(&scene.image) == "reconstitutable");
    assert!(scene.fetched() < (SIZE - 2 * MIB) * 102 / 100, "{}", scene.fetched());
}

#[test]
fn the_fill_is_patched_against_an_earlier_release_beside_a_running_daemon() {
    let scene = Scene::new();
    let _daemon = scene.paris.daemon().args(["--on-available", "touch took-$FERRY_IMAGE_NAME"]).start();
    agent(&scene.paris, "pull v1").succeeds();
    let mut edited = release(1);
    edited[..8 * MIB].iter_mut().step_by(1000).for_each(|byte| *byte ^= 1);
    let (next, before) = (scene.fleet.release("v2", &edited), scene.fetched());
    let export = scene.export("v2");
    wait_until("it to be available", || scene.status(&next) == "available");
    wait_until("the daemon's hook", || scene.file("took-v2").exists());
    assert!(scene.fetched() - before < 2 * MIB, "{}", scene.fetched() - before);
    export.assert_is(&scene.file("v2"));
}

#[test]
fn a_depot_supplies_it_in_the_sites_form_and_one_for_this_site_alone_does_too() {
    let scene = Scene::new();
    let in_depot = |site, line: &str| agent(site, line).args(["--depot", "www"]);
    scene.paris.daemon().args(["--form", "overlay"]).start().terminate();
    in_depot(&scene.fleet.dev, "publish v1 --tag web:depot").succeeds();
    let (before, mut export) = (scene.fetched(), scene.export("web:depot --depot www"));
    export.reading([at(20)]).succeeds();
    let link = scene.paris.library().join("tags/web:depot");
    wait_until("its link", || link.exists());
    export.assert_is(&scene.file("v1"));
    assert!(link.canonicalize().unwrap().extension().unwrap() == "qcow2" && scene.fetched() == before);
    export.terminate().succeeded();
    scene.export("web:depot --depot typo").terminate().succeeded().saying("what that names here");

    agent(&scene.paris, "depot holdings holdings").succeeds();
    scene.fleet.lab.disk("v2", &release(2));
    agent(&scene.fleet.dev, "publish v2 --depot usb --for holdings").succeeds();
    Export::start(&scene.nbd("v2 --depot usb --fill never")).assert_is(&scene.file("v2"));
}
