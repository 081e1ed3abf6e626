//! Images that a site can build, and has not.

use blockferry_integration::{BLOCK, delivered, disk, wait_until};
use blockferry_model::failure::Kind;

use crate::fleet::{Fleet, agent, bytes, files_in, image_of, streamed};

/// The space that production's cluster images take.
fn kept(fleet: &Fleet) -> usize {
    files_in(&fleet.production, "clusters").iter().map(|file| disk::allocated(file) as usize).sum()
}

#[test]
fn staging_keeps_each_missing_block_once_and_builds_nothing() {
    let fleet = Fleet::new();
    fleet.release("web-1.img", &disk::blocks(1..300));
    let content = disk::blocks((500..550).chain(1..300).chain([0; 40]).chain(500..550));
    let image = fleet.build("web-2.img", &content);
    let staged = agent(&fleet.dev, "push web-2 --stage").json();
    assert_eq!(
        staged["sites"]["production"],
        serde_json::json!({"status": "reconstitutable", "staged": true})
    );
    assert_eq!((bytes(&staged, "missing"), kept(&fleet)), (50 * BLOCK, 50 * BLOCK));
    assert_eq!(files_in(&fleet.production, "images").len(), 1);
    assert_eq!(bytes(&agent(&fleet.dev, "push web-2 --stage").json(), "missing"), 0);

    let built = agent(&fleet.production, "reconstitute web-2").json();
    disk::assert_holds(&delivered(&built, "production"), &content);
    assert_eq!(fleet.dev.status(&image, "production"), "available");
    wait_until("the cluster image to go", || files_in(&fleet.production, "clusters").is_empty());
    // Staging what is available takes nothing away.
    assert_eq!(agent(&fleet.dev, "push web-2 --stage").json()["sites"], built["sites"]);
}

#[test]
fn a_cluster_image_supplies_later_pushes_here_and_elsewhere() {
    let fleet = Fleet::new();
    let (first, second) = (disk::blocks(1..200), disk::blocks(100..220));
    fleet.build("web-1.img", &first);
    agent(&fleet.dev, "push web-1 --stage").succeeds();
    let pushed = fleet.dev.push(fleet.lab.disk("web-2.img", &second));
    assert_eq!(bytes(&pushed, "missing"), 20 * BLOCK);
    disk::assert_holds(&delivered(&pushed, "production"), &second);

    disk::assert_holds(&delivered(&agent(&fleet.site("paris"), "pull web-1").json(), "paris"), &first);
    let promoted = agent(&fleet.site("promoter"), "push web-1").json();
    assert_eq!(bytes(&promoted, "missing"), 0);
    disk::assert_holds(&delivered(&promoted, "production"), &first);
}

#[test]
fn a_staged_image_is_built_with_no_tracker() {
    let mut fleet = Fleet::new();
    let (paris, content) = (fleet.site("paris"), disk::blocks(1..50));
    let image = fleet.release("web.img", &content);
    assert_eq!(agent(&paris, "pull web --stage").json()["sites"]["paris"]["status"], "reconstitutable");
    fleet.tracker.kill();
    assert_eq!(streamed(&paris, "web"), content);
    disk::assert_holds(&delivered(&agent(&paris, "reconstitute web").json(), "paris"), &content);
    fleet.tracker.restart();
    assert_eq!(paris.status(&image, "paris"), "available");
}

#[test]
fn an_image_is_reconstitutable_by_chance_while_its_clusters_are_there() {
    let fleet = Fleet::new();
    let content = disk::blocks((20..40).chain([0, 0]).chain(110..130));
    let combo = fleet.build("combo.img", &content);
    fleet.release("web.img", &disk::blocks(1..50));
    assert_eq!(fleet.dev.status(&combo, "production"), "absent");
    agent(&fleet.production, "reconstitute combo")
        .fails(Kind::NotFound)
        .saying("81.9 kB")
        .saying("agent pull");

    fleet.release("db.img", &disk::blocks(100..150));
    assert_eq!(fleet.dev.status(&combo, "production"), "reconstitutable");
    assert_eq!(streamed(&fleet.production, &combo), content);
    agent(&fleet.production, "remove db").succeeds();
    assert_eq!(fleet.dev.status(&combo, "production"), "absent");

    fleet.dev.push("db");
    disk::assert_holds(
        &delivered(&agent(&fleet.production, "reconstitute combo").json(), "production"),
        &content,
    );
}

#[test]
fn removing_what_a_staged_image_rests_on_keeps_just_the_blocks_that_it_needs() {
    let fleet = Fleet::new();
    fleet.release("web-1.img", &disk::blocks(1..300));
    fleet.release("base.img", &disk::blocks(1..50));
    let images = [("web-2", (1..100).chain(500..510)), ("web-3", (80..120).chain(500..520))];
    let contents = images.map(|(name, labels)| {
        let content = disk::blocks(labels);
        fleet.build(name, &content);
        fleet.dev.agent(["push", name, "--stage"]).succeeds();
        content
    });
    agent(&fleet.production, "remove web-1").succeeds();
    assert_eq!(["web-2", "web-3"].map(|name| streamed(&fleet.production, name)), contents);
    // Labels 50 to 119 and 500 to 519.
    assert_eq!(kept(&fleet), 90 * BLOCK);

    agent(&fleet.production, "remove web-2").succeeds();
    assert_eq!(streamed(&fleet.production, "web-3"), contents[1]);
    assert_eq!(kept(&fleet), 60 * BLOCK);
    agent(&fleet.production, "remove web-3").succeeds();
    assert_eq!(files_in(&fleet.production, "clusters").len(), 0);
}

/// Stages the blocks 1 to 400 at `dev`, on a user's file `base` and on the library's own copy of `other`.
fn staged_on_two_files(fleet: &Fleet) -> String {
    fleet.build("base", &disk::blocks((1..=200).chain([0, 1000])));
    fleet.lab.disk("other", &disk::blocks(201..400));
    agent(&fleet.dev, "add other --copy").succeeds();
    let image = image_of(&fleet.site("ci").push(fleet.lab.disk("web", &disk::blocks(1..=400))));
    agent(&fleet.dev, "pull web --stage").succeeds();
    image
}

#[test]
fn adding_a_changed_file_again_keeps_what_was_staged_on_its_other_blocks() {
    let fleet = Fleet::new();
    let image = staged_on_two_files(&fleet);
    disk::patch(&fleet.lab.path("base"), 201 * BLOCK as u64, b"the next build");
    agent(&fleet.dev, "add base").succeeds();
    assert!(streamed(&fleet.dev, &image) == disk::blocks(1..=400));
}

#[test]
fn removal_spares_a_holder_while_a_staged_image_waits_for_another_to_come_back() {
    let fleet = Fleet::new();
    let image = staged_on_two_files(&fleet);
    let [here, away] = ["base", "away"].map(|name| fleet.lab.path(name));
    std::fs::rename(&here, &away).unwrap();
    agent(&fleet.dev, "remove other").fails(Kind::Conflict).saying("a file that is missing");
    std::fs::rename(&away, &here).unwrap();
    agent(&fleet.dev, "remove other").succeeds();
    assert!(streamed(&fleet.dev, &image) == disk::blocks(1..=400));
}
