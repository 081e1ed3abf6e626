//! Tags, their paths and their history, and labels.

use std::{fs, thread};

use blockferry_integration::{MIB, Site, disk, wait_until};
use blockferry_model::failure::Kind;

use crate::fleet::{Fleet, agent, image_of, list};

fn named_by(fleet: &Fleet, tag: &str) -> String {
    image_of(&fleet.dev.agent(["status", tag]).json())
}

fn stable_path(site: &Site) -> std::path::PathBuf {
    site.library().join("tags/web:stable")
}

/// Three small releases at production, called `web-1` to `web-3`.
fn releases(fleet: &Fleet) -> [String; 3] {
    [1, 2, 3].map(|number| fleet.release(&format!("web-{number}.img"), &disk::blocks([number])))
}

#[test]
fn a_tag_moves_only_once_the_image_is_in_place_everywhere() {
    let fleet = Fleet::new();
    let paris = fleet.site("paris");
    let _daemon = paris.daemon().args(["--on-available", "while [ -e hold ]; do sleep 0.05; done"]).start();
    let (old, new) = (disk::noise(1, MIB), disk::noise(2, MIB));
    let push =
        |name: &str| agent(&fleet.dev, &format!("push {name} --to production --to paris --tag web:stable"));
    let first = fleet.build("web-1.img", &old);
    push("web-1").succeeds();

    fs::write(fleet.lab.path("hold"), "").unwrap();
    let second = fleet.build("web-2.img", &new);
    let mut pushing = push("web-2").spawn();
    agent(&fleet.dev, "status web-2 --wait available --at production --at paris").succeeds();
    assert!(pushing.is_running());
    assert_eq!(named_by(&fleet, "web:stable"), first);
    [&fleet.production, &paris].iter().for_each(|site| disk::assert_holds(&stable_path(site), &old));

    fs::remove_file(fleet.lab.path("hold")).unwrap();
    pushing.wait().succeeded();
    assert_eq!(named_by(&fleet, "web:stable"), second);
    [&fleet.production, &paris, &fleet.dev]
        .iter()
        .for_each(|site| disk::assert_holds(&stable_path(site), &new));

    push("web-1").args(["--to", "nowhere"]).fails(Kind::NotFound);
    push("web-1").args(["--dry-run"]).succeeds();
    assert_eq!(named_by(&fleet, "web:stable"), second);
}

#[test]
fn of_several_that_expect_the_same_image_one_moves_the_tag() {
    let fleet = Fleet::new();
    let [first, ..] = releases(&fleet);
    agent(&fleet.dev, "tag web:stable web-1 --expect none").succeeds();
    agent(&fleet.dev, "tag web:stable web-2 --expect none").fails(Kind::Conflict).saying(&first);
    let racers = ["web-2", "web-3"].repeat(3).into_iter();
    let racers: Vec<_> = racers
        .map(|to| agent(&fleet.site("ci"), &format!("tag web:stable {to} --expect {first} --json")).spawn())
        .collect();
    let (won, lost): (Vec<_>, _) =
        racers.into_iter().map(|mut racer| racer.wait()).partition(|end| end.status.success());
    assert_eq!(won.len(), 1);
    assert_eq!(named_by(&fleet, "web:stable"), image_of(&won[0].json()));
    lost.into_iter().for_each(|end| drop(end.failed(Kind::Conflict)));
}

#[test]
fn rollbacks_walk_back_and_the_history_shows_every_move() {
    let fleet = Fleet::new();
    let [first, second, third] = releases(&fleet);
    let builder = fleet.dev.with_env("USER", "ci");
    for name in ["web-1", "web-2", "web-2", "web-3"] {
        builder.agent(["tag", "web:stable", name]).succeeds();
    }
    builder.agent(["tag", "other", "web-1"]).succeeds();
    let rollback = agent(&fleet.production.with_env("USER", "ops"), "tag web:stable --rollback");
    rollback.clone().args(["--expect", "web-2"]).fails(Kind::Conflict);
    for (image, label) in [(&second, 2), (&first, 1)] {
        assert_eq!(&image_of(&rollback.json()), image);
        disk::assert_holds(&stable_path(&fleet.production), &disk::blocks([label]));
    }
    rollback.fails(Kind::NotFound).saying("no earlier image");

    let history = fleet.dev.tracker(["history", "web:stable"]).json();
    let moves: Vec<_> = list(&history["history"])
        .iter()
        .map(|row| (image_of(row), row["by"].as_str().unwrap(), row["rollback"] == true))
        .collect();
    let forward = [&first, &second, &third].map(|image| (image.clone(), "ci@dev", false));
    let back = [&second, &first].map(|image| (image.clone(), "ops@production", true));
    assert_eq!(moves, [&forward[..], &back].concat());
    let shown = fleet.dev.tracker(["history"]).succeeds().text();
    assert!(
        shown.lines().count() == 7 && shown.contains(history["history"][0]["time"].as_str().unwrap()),
        "{shown}"
    );
}

#[test]
fn a_tags_path_is_never_missing_while_the_tag_moves() {
    let fleet = Fleet::new();
    releases(&fleet);
    agent(&fleet.dev, "tag web:stable web-1").succeeds();
    let path = stable_path(&fleet.production);
    thread::scope(|scope| {
        let mover = scope.spawn(|| {
            for name in ["web-2", "web-3"].repeat(3) {
                fleet.dev.agent(["tag", "web:stable", name]).succeeds();
            }
        });
        while !mover.is_finished() {
            fs::read_link(&path).unwrap();
            thread::yield_now();
        }
    });
    disk::assert_holds(&path, &disk::blocks([3]));
}

#[test]
fn a_site_has_a_path_only_for_a_tag_whose_image_it_holds() {
    let fleet = Fleet::new();
    releases(&fleet);
    let (paris, mut daemon) = fleet.served("paris");
    agent(&fleet.dev, "tag web:stable web-1").succeeds();
    agent(&paris, "pull web:stable").succeeds();
    disk::assert_holds(&stable_path(&paris), &disk::blocks([1]));

    daemon.terminate();
    agent(&fleet.dev, "tag web:stable web-2").succeeds();
    daemon.restart();
    wait_until("the stale path to go", || !stable_path(&paris).exists());
    agent(&fleet.dev, "push web:stable --to paris").succeeds();
    disk::assert_holds(&stable_path(&paris), &disk::blocks([2]));
}

#[test]
fn whoever_takes_a_tags_path_from_a_site_is_told() {
    let fleet = Fleet::new();
    releases(&fleet);
    let (paris, _daemon) = fleet.served("paris");
    let warned_of = |command: &str| -> Vec<String> {
        let result = agent(&fleet.dev, command).json();
        let site =
            |warning: &serde_json::Value| Some(warning.as_str()?.split_once(" loses its path")?.0.into());
        list(&result["warnings"]).iter().map(|warning| site(warning).unwrap()).collect()
    };
    assert!(warned_of("tag web:stable web-1").is_empty());
    assert!(warned_of("push web-2 --to paris --tag web:stable").is_empty());
    assert_eq!(warned_of("tag web:stable --rollback"), ["paris"]);
    assert!(!stable_path(&paris).exists());
    fleet.build("web-4.img", &disk::blocks([4]));
    assert_eq!(warned_of("push web-4 --to paris --tag web:stable"), ["production"]);
    agent(&paris, "remove web-4").succeeds().saying("paris loses its path for web:stable");
}

#[test]
fn labels_follow_an_image_and_filter_the_list() {
    let fleet = Fleet::new();
    let [first, second, _] = releases(&fleet);
    agent(&fleet.dev, "add web-1.img --label commit=abc123 --label branch=main").succeeds();
    agent(&fleet.dev, "push web-2 --label commit=def=456 --label branch=main").succeeds();
    agent(&fleet.dev, "remove web-1").succeeds();
    let listed = |filter: &str| -> Vec<_> {
        list(&agent(&fleet.site("other"), &format!("list {filter}")).json()["images"])
            .iter()
            .map(image_of)
            .collect()
    };
    assert_eq!(listed("--label branch=main"), [&*first, &second]);
    assert_eq!(listed("--label branch=main --label commit=def=456"), [second]);
    assert_eq!(listed("--label commit=abc").len(), 0);
    let shown = agent(&fleet.dev, "list --label commit=abc").succeeds().text();
    assert!(shown.contains("3 images"), "{shown}");
}
