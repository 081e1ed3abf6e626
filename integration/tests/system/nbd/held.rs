//! An export of an image that the site has.

use blockferry_integration::{BLOCK, Export, MIB, Program, args, delivered, disk, wait_until};
use blockferry_model::failure::Kind;

use super::{Scene, at, release};
use crate::fleet::{agent, files_in, list};

#[test]
fn a_thin_site_serves_any_release_with_no_tracker_and_removal_spares_what_that_reads() {
    let mut scene = Scene::new();
    agent(&scene.paris, "pull v1").succeeds();
    let next = scene.fleet.release("v2", &release(2));
    agent(&scene.paris, "pull v2 --stage").succeeds();
    scene.fleet.tracker.terminate();
    let mut export = scene.export("v2 --fill never");
    export.assert_is(&scene.file("v2"));
    assert_eq!(files_in(&scene.paris, "images").len(), 1);

    scene.fleet.tracker.restart();
    for image in [&next, &scene.image] {
        scene.paris.agent(["remove", image]).fails(Kind::Conflict).saying("NBD export");
    }
    assert!(list(&agent(&scene.paris, "prune --keep 0").json()["removed"]).is_empty());
    export.assert_is(&scene.file("v2"));
    export.terminate().succeeded();
    assert!(!scene.file("nbd.sock").exists());

    let export = scene.export("v2");
    wait_until("it to be built", || scene.status(&next) == "available");
    wait_until("its base to be let go", || {
        scene.paris.agent(["remove", &scene.image]).run().status.success()
    });
    export.assert_is(&scene.file("v2"));
}

#[test]
fn its_holes_show_and_a_guest_writes_to_an_overlay() {
    let scene = Scene::new();
    agent(&scene.paris, "pull v1").succeeds();
    let export = scene.export("v1");
    let map = Program::new("nbdinfo").args(["--map", &export.url]).json();
    let holes = list(&map)
        .iter()
        .filter(|stretch| stretch["type"] == 3)
        .map(|hole| (hole["offset"].clone(), hole["length"].clone()));
    assert_eq!(Vec::from_iter(holes), [((11 * MIB).into(), (2 * MIB).into())]);
    let about = &Program::new("nbdinfo").args([&export.url]).json()["exports"][0];
    assert!(about["is_read_only"] == true && about["can_multi_conn"] == true, "{about:#}");

    let overlay = scene.file("vm.qcow2");
    Program::new("qemu-img")
        .args(args!["create", "-f", "qcow2", "-F", "raw", "-b", export.url, overlay])
        .succeeds();
    Program::new("qemu-io").args(args!["-c", "write -P 7 1000 100", overlay]).succeeds();
    let mut written = release(1);
    written[1000..1100].fill(7);
    Program::new("qemu-img")
        .args(args!["compare", overlay, scene.fleet.lab.disk("written", &written)])
        .succeeds();
    export.assert_is(&scene.file("v1"));
}

#[test]
fn disks_of_any_size_are_served_to_the_byte_here_or_not() {
    let scene = Scene::new();
    let disks = [disk::noise(2, 1), disk::noise(3, 3 * BLOCK + 77), vec![0; 5 * BLOCK]];
    for (number, bytes) in disks.iter().enumerate() {
        scene.fleet.release(&format!("odd-{number}"), bytes);
        for site in [&scene.paris, &scene.fleet.dev] {
            let export =
                Export::start(&agent(site, &format!("nbd odd-{number} --listen 127.0.0.1:0 --fill never")));
            assert!(Program::new("nbdcopy").args([&export.url, "-"]).succeeds().stdout == *bytes, "{number}");
        }
    }
}

#[test]
fn a_file_that_rots_under_an_export_is_never_served_and_is_mended_from_elsewhere() {
    let scene = Scene::new();
    let file = delivered(&agent(&scene.paris, "pull v1").json(), "paris");
    let export = scene.export("v1 --retry-for 1s");
    export.assert_is(&scene.file("v1"));
    scene.relay.go_down();
    disk::patch(&file, at(7).start, b"rot");
    assert!(export.reading([at(7)]).run().text().contains("Input/output error"));
    export.reading([at(8)]).succeeds();

    scene.relay.restore();
    wait_until("it to be mended", || {
        Export::comparing(&export.url, &scene.file("v1")).run().status.success()
    });
    wait_until("its status", || scene.status(&scene.image) == "available");
    assert!(scene.fetched() < 30 * MIB, "{}", scene.fetched());
}
