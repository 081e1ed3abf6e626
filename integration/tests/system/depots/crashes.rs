//! Publishers and prunes that are killed, or that meet each other and readers.

use std::fs;

use blockferry_integration::{BLOCK, Program, disk, wait_until};
use blockferry_model::failure::Kind;

use super::{Scene, release, room};
use crate::{
    faults::gate::Gate,
    fleet::{bytes, list},
};

/// Runs `command` on a copy of the depot for each time that it passes each point, killed there.
fn killed_at_each(scene: &Scene, points: &[&str], command: &Program, then: impl Fn(&str)) {
    scene.lab.sh("cp -r www before");
    for point in points {
        for passes in 0.. {
            scene.lab.sh("rm -r www; cp -r before www");
            let skipped = if passes == 0 { String::new() } else { format!("{passes}*off->") };
            let outcome = command.clone().faults(&format!("{point}={skipped}return(crash)")).run();
            if outcome.status.code().is_some() {
                assert!(passes > 0, "{point} is never passed: {}", outcome.succeeded());
                break;
            }
            then(&format!("{}-{passes}", point.replace('.', "-")));
        }
    }
}

#[test]
fn a_killed_publisher_leaves_the_old_release_or_the_new() {
    let scene = Scene::new();
    scene.publish(1);
    let points = ["depot.object", "depot.document", "depot.document.done"];
    killed_at_each(&scene, &points, &scene.publishing(2), |site| {
        scene.at(site, "depot check").succeeds();
        scene.at(site, "pull web:stable").succeeds();
        assert!([release(1), release(2)].contains(&fs::read(scene.link(site)).unwrap()));
        scene.publish(2);
        scene.pull(site, 2);
        scene.at(site, "depot prune --grace 0s").succeeds();
        let listed = scene.at(site, "depot list").json();
        assert_eq!(list(&listed["tags"]["web:stable"]["history"]).len(), 2);
        assert_eq!(room(&scene.lab.path("www/objects")), bytes(&listed, "packs") + bytes(&listed, "patches"));
    });
}

/// A depot whose tag has gone from `old` to a release that shares nothing with it.
fn with_an_old_release() -> Scene {
    let scene = Scene::new();
    scene.lab.disk("old", &disk::noise(9, 100 * BLOCK));
    scene.at("dev", "publish old --tag web:stable").succeeds();
    scene.publish(1);
    scene
}

#[test]
fn a_killed_prune_leaves_every_image_whole_or_gone() {
    let scene = with_an_old_release();
    let prune = scene.at("dev", "depot prune --keep 1 --grace 0s");
    killed_at_each(&scene, &["depot.document.done", "depot.delete", "depot.erase"], &prune, |site| {
        scene.at(site, "depot check").succeeds();
        scene.pull(site, 1);
        // By then its lease has run out.
        prune.clone().shifted(3600).succeeds();
        assert_eq!(scene.names(), ["v1"]);
        assert_eq!(
            room(&scene.lab.path("www/objects")),
            bytes(&scene.at(site, "depot list").json(), "packs")
        );
    });
}

#[test]
fn a_publisher_stores_again_what_a_prune_takes_from_under_it() {
    for point in ["depot.object.done", "depot.document"] {
        let scene = with_an_old_release();
        let content = [disk::noise(9, 100 * BLOCK), disk::noise(10, 20 * BLOCK)].concat();
        scene.lab.disk("new", &content);
        let gate = Gate::at(&scene.lab, point);
        let mut publisher = gate.arm(scene.at("ci", "publish new --tag new")).spawn();
        let mut prune = None;
        gate.pass_after(|| {
            let mut started = scene.at("dev", "depot prune --keep 1 --grace 0s").spawn();
            // At the second point the publisher has the lock that the prune's first write needs.
            if point.contains("object") {
                started.wait().succeeded();
            }
            prune = Some(started);
        });
        publisher.wait().succeeded();
        prune.unwrap().wait().succeeded();
        scene.at("paris", "depot check").succeeds();
        scene.at("paris", "pull new").succeeds();
        disk::assert_holds(&scene.lab.path("paris/tags/new"), &content);
    }
}

#[test]
fn a_publisher_waits_for_a_running_prune() {
    let scene = with_an_old_release();
    let gate = Gate::at(&scene.lab, "depot.delete");
    let mut prune = gate.arm(scene.at("dev", "depot prune --keep 1 --grace 0s")).spawn();
    wait_until("the prune to have chosen", || scene.lab.path("held-at-depot.delete").exists());
    let mut rollback = scene.at("dev", "publish old --tag web:stable").spawn();
    gate.pass_after(|| {
        wait_until("the publisher to wait", || rollback.log().contains("waiting for a prune"))
    });
    prune.wait().succeeded();
    rollback.wait().succeeded();
    scene.at("paris", "pull web:stable").succeeds();
    disk::assert_same(&scene.lab.path("old"), &scene.link("paris"));
}

#[test]
fn a_prune_leaves_a_running_pull_its_packs_until_the_grace_is_over() {
    let scene = with_an_old_release();
    let gate = Gate::at(&scene.lab, "target.write");
    let mut pull = gate.arm(scene.at("paris", "pull old")).spawn();
    let (objects, prune) = (scene.lab.path("www/objects"), scene.at("dev", "depot prune --keep 1"));
    let before = room(&objects);
    gate.pass_after(|| {
        assert_eq!(list(&prune.clone().args(["--dry-run"]).json()["removed"]).len(), 1);
        assert_eq!(scene.names(), ["old", "v1"]);
        assert!(bytes(&prune.json(), "waiting") > 100 * BLOCK);
        assert_eq!(bytes(&prune.clone().shifted(23 * 3600).json(), "freed"), 0);
        assert_eq!(room(&objects), before);
    });
    pull.wait().succeeded();
    scene.at("oslo", "pull old").fails(Kind::NotFound);
    assert_eq!(bytes(&prune.shifted(25 * 3600).json(), "freed"), before - room(&objects));
    assert!(before - room(&objects) > 100 * BLOCK);
}
