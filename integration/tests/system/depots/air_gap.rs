//! A site with no link tells what it holds, and a drive brings the rest.

use blockferry_integration::{BLOCK, disk};
use blockferry_model::failure::Kind;

use super::{BLOCKS, CHANGED, Scene, release, room};
use crate::fleet::bytes;

#[test]
fn the_drive_carries_only_what_the_site_lacks() {
    // A publisher that has the site's disk patches against it. One that has not can still leave its blocks out.
    for (publisher, most) in [("dev", CHANGED * BLOCK / 10), ("runner", (CHANGED + 2) * BLOCK)] {
        let scene = Scene::new();
        ["dev", "vault"]
            .iter()
            .for_each(|site| drop(scene.at(site, &format!("add {}", scene.write(1))).succeeds()));
        let told = scene.bare("vault", "depot holdings vault.holdings").json();
        assert!(told["bytes"].as_u64().unwrap() < 12 * BLOCKS as u64, "{told:#}");

        let publish = format!("publish {} --tag web:stable --for vault.holdings", scene.write(2));
        assert_eq!(bytes(&scene.at(publisher, &publish).json(), "missing"), CHANGED * BLOCK);
        assert!(room(&scene.lab.path("www")) < most, "{publisher}: {}", room(&scene.lab.path("www")));
        scene.at("vault", "depot check").succeeds();
        scene.pull("vault", 2);

        scene.at("other", "pull web:stable").fails(Kind::Unreachable).saying("agent depot holdings");
        scene.publish(2);
        scene.pull("other", 2);
    }
}

#[test]
fn a_site_that_holds_nothing_gets_all_and_one_that_has_changed_since_gets_no_wrong_disk() {
    let scene = Scene::new();
    scene.at("vault", &format!("add {}", scene.write(1))).succeeds();
    scene.bare("vault", "depot holdings vault.holdings").succeeds();
    scene.at("dev", &format!("publish {} --tag web:stable --for vault.holdings", scene.write(2))).succeeds();
    disk::patch(&scene.lab.path("v1"), 5 * BLOCK as u64, b"changed");
    scene.at("vault", "pull web:stable").fails(Kind::Unreachable).saying("agent depot holdings");
    assert!(!scene.link("vault").exists());

    scene.bare("new", "depot holdings new.holdings").succeeds();
    scene.at("dev", "publish v2 --tag web:stable --for new.holdings").succeeds();
    scene.pull("new", 2);
}

#[test]
fn a_wrong_file_is_neither_taken_for_holdings_nor_overwritten() {
    let scene = Scene::new();
    scene.at("vault", &format!("add {}", scene.write(1))).succeeds();
    scene.bare("vault", "depot holdings v1").fails(Kind::Conflict).saying("some other file");
    disk::assert_holds(&scene.lab.path("v1"), &release(1));
    scene.bare("vault", "depot holdings whole").succeeds();
    scene.lab.sh("head -c 500 whole >cut; touch empty");
    for file in ["cut", "empty", "v1"] {
        scene
            .at("dev", &format!("publish v1 --for {file}"))
            .fails(Kind::Usage)
            .saying("agent depot holdings");
    }
    assert!(!scene.lab.path("www").exists());
}

/// FAT has no colons, no links and no difference between `a` and `A`.
#[test]
fn a_depot_survives_a_fat_drive() {
    let mut scene = Scene::new();
    scene.publish(1);
    scene.at("dev", &format!("publish {} --tag WEB:stable", scene.write(2))).succeeds();
    scene.lab.sh("mkfs.fat -C drive 16384; mcopy -s -i drive www ::/depot; mcopy -s -i drive ::/depot copied; touch copied/images/._x.json");
    scene.depot = "copied".into();
    scene.pull("vault", 1);
    assert_eq!(scene.at("vault", "depot check").json()["images"], 2);
}
