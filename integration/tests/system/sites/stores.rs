//! Files that were there before the library, and stay their owner's.

use std::fs;

use blockferry_integration::{BLOCK, delivered, disk};
use blockferry_model::failure::Kind;

use crate::fleet::{Fleet, agent, bytes, files_in, image_of, list, streamed};

#[test]
fn an_existing_store_supplies_blocks_where_it_lies() {
    let fleet = Fleet::new();
    fs::create_dir_all(fleet.lab.path("store/deeper")).unwrap();
    for (name, labels) in
        [("store/web", 1..50), ("store/deeper/db", 100..150), ("store/.lock", 900..901), ("mail", 200..250)]
    {
        fleet.lab.disk(name, &disk::blocks(labels));
    }
    assert_eq!(list(&agent(&fleet.production, "add store mail").json()["images"]).len(), 3);
    let shown = agent(&fleet.production, "add store").succeeds().text();
    assert!(shown.lines().count() == 2 && shown.ends_with("  store/web"), "{shown}");
    assert_eq!(files_in(&fleet.production, "images").len(), 0);

    let content = disk::blocks((1..50).chain(100..150).chain(200..251));
    let pushed = fleet.dev.push(fleet.lab.disk("combo.img", &content));
    assert_eq!(bytes(&pushed, "missing"), BLOCK);
    disk::assert_holds(&delivered(&pushed, "production"), &content);
}

#[test]
fn a_copy_outlives_its_original() {
    let fleet = Fleet::new();
    let content = disk::blocks((1..20).chain([0; 200]).chain(20..40));
    let original = fleet.lab.disk("web.img", &content);
    let image = agent(&fleet.dev, "add web.img --copy").succeeds().text();
    fs::remove_file(original).unwrap();
    let copy = delivered(&fleet.dev.agent(["status", &image]).json(), "dev");
    assert!(copy.starts_with(fleet.dev.library()) && disk::allocated(&copy) <= 40 * BLOCK as u64);
    disk::assert_holds(&delivered(&fleet.dev.push(&image), "production"), &content);
}

#[test]
fn a_pipeline_overwrites_its_disk_with_each_build() {
    let fleet = Fleet::new();
    let builds = [1..100, 11..110, 21..120, 1..100].map(disk::blocks);
    for (build, missing) in builds.iter().zip([99, 10, 10, 0]) {
        fleet.lab.disk("disk.img", build);
        let pushed = agent(&fleet.dev, "push disk.img --tag web:latest").json();
        assert_eq!(bytes(&pushed, "missing"), missing * BLOCK);
        assert_eq!(crate::fleet::warnings(&pushed), [""; 0]);
        disk::assert_holds(&fleet.production.library().join("tags/web:latest"), build);
        // The name fits every build so far, and here it means the last.
        assert_eq!(image_of(&agent(&fleet.dev, "status disk.img").json()), image_of(&pushed));
    }
    assert_eq!(list(&agent(&fleet.dev, "list --at production").json()["images"]).len(), 3);
    assert_eq!(list(&agent(&fleet.dev, "list --at dev").json()["images"]).len(), 1);
}

#[test]
fn a_file_that_changed_is_not_pushed_under_its_old_uuid() {
    let fleet = Fleet::new();
    let image = fleet.build("web.img", &disk::blocks(1..50));
    disk::patch(&fleet.lab.path("web.img"), 9000, b"changed");
    fleet.dev.agent(["push", &image]).fails(Kind::Verification).saying("changed");
    assert_eq!(fleet.dev.status(&image, "production"), "absent");
}

#[test]
fn verify_withdraws_what_changed_or_vanished_and_deletes_no_ones_file() {
    let fleet = Fleet::new();
    let [sound, changed, vanished] = [("sound", 1..20), ("changed", 20..40), ("vanished", 40..60)]
        .map(|(name, labels)| fleet.build(name, &disk::blocks(labels)));
    assert_eq!(agent(&fleet.dev, "verify").succeeds().text().matches("  ok").count(), 3);
    disk::patch(&fleet.lab.path("changed"), 9000, b"rot");
    fs::remove_file(fleet.lab.path("vanished")).unwrap();
    // Touched, but the same.
    disk::patch(&fleet.lab.path("sound"), 0, &disk::blocks([1]));

    agent(&fleet.dev, "verify sound").succeeds();
    let found = agent(&fleet.dev, "verify --json").fails(Kind::Verification).json();
    let problem =
        |image: &str| &list(&found["images"]).iter().find(|row| row["image"] == image).unwrap()["problem"];
    assert!(problem(&sound).is_null());
    assert_eq!([problem(&changed), problem(&vanished)], ["its content has changed", "it has vanished"]);
    assert_eq!(fleet.matrix(), [([sound].into(), 19)].into());
    assert!(fleet.lab.path("changed").exists());
    agent(&fleet.dev, "verify").succeeds();
}

#[test]
fn a_delivered_or_staged_image_that_rots_is_withdrawn_and_can_be_pushed_again() {
    let fleet = Fleet::new();
    let (whole, staged) = (disk::blocks(1..50), disk::blocks(30..80));
    let file = delivered(&fleet.dev.push(fleet.lab.disk("whole", &whole)), "production");
    fleet.build("staged", &staged);
    agent(&fleet.dev, "push staged --stage").succeeds();
    disk::patch(&file, 40 * BLOCK as u64, b"rot");
    agent(&fleet.production, "verify").fails(Kind::Verification);
    assert_eq!(["whole", "staged"].map(|name| fleet.dev.status(name, "production")), ["absent"; 2]);

    disk::assert_holds(&delivered(&fleet.dev.push("whole"), "production"), &whole);
    agent(&fleet.dev, "push staged --stage").succeeds();
    assert_eq!(streamed(&fleet.production, "staged"), staged);
}
