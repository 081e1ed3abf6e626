//! `--on-available`, which hands a disk to the site's own system.

use std::fs;

use blockferry_integration::{args, delivered, disk};
use blockferry_model::failure::Kind;

use crate::fleet::{Fleet, agent, image_of};

#[test]
fn the_command_gets_each_disk_once_and_its_name_as_text() {
    let import = r#"cp "$FERRY_IMAGE_PATH" imported && echo "$FERRY_IMAGE_UUID $FERRY_IMAGE_NAME" >>calls"#;
    let fleet = Fleet::with_options(&["--on-available", import]);
    let (source, name) = (fleet.lab.disk("web.img", &disk::blocks(1..50)), "web $(echo 1); \"2\"");
    let push = fleet.dev.agent(args!["push", source, "--name", name]);
    push.clone().args(["--stage"]).succeeds();
    assert!(!fleet.lab.path("calls").exists());

    let image = image_of(&push.json());
    disk::assert_same(&source, &fleet.lab.path("imported"));
    push.succeeds();
    assert_eq!(fs::read_to_string(fleet.lab.path("calls")).unwrap(), format!("{image} {name}\n"));
}

#[test]
fn a_failing_command_fails_the_push_and_the_tag_stays() {
    let fleet = Fleet::new();
    let paris = fleet.site("paris");
    let _daemon = paris.daemon().args(["--on-available", "! cat outage 2>/dev/null"]).start();
    let [first, second] = [1, 2].map(|number| fleet.build(&format!("web-{number}"), &disk::blocks([number])));
    let push =
        |image: &str| agent(&fleet.dev, &format!("push {image} --to paris --to production --tag web:stable"));
    push(&first).succeeds();

    fs::write(fleet.lab.path("outage"), "the pool is full").unwrap();
    for _ in 0..2 {
        push(&second).fails(Kind::Other).saying("paris").saying("--on-available").saying("the pool is full");
        assert_eq!(image_of(&agent(&fleet.dev, "status web:stable").json()), first);
    }
    fs::remove_file(fleet.lab.path("outage")).unwrap();
    let pushed = push(&second).json();
    disk::assert_same(&paris.library().join("tags/web:stable"), &delivered(&pushed, "production"));
}

#[test]
fn what_a_site_pulls_or_reconstitutes_goes_through_its_daemons_command() {
    let fleet = Fleet::new();
    let paris = fleet.site("paris");
    let _daemon = paris.daemon().args(["--on-available", r#"cp "$FERRY_IMAGE_PATH" imported"#]).start();
    fleet.release("web.img", &disk::blocks(1..9));
    agent(&paris, "pull web").succeeds();
    disk::assert_same(&fleet.lab.path("web.img"), &fleet.lab.path("imported"));

    fleet.build("db.img", &disk::blocks(5..20));
    agent(&fleet.dev, "push db --to paris --stage").succeeds();
    agent(&paris, "reconstitute db").succeeds();
    disk::assert_same(&fleet.lab.path("db.img"), &fleet.lab.path("imported"));
}
