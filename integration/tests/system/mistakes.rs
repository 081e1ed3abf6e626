//! An option that the agent would ignore, or a name that matches nothing, never looks like work done.

use blockferry_integration::{Program, delivered, disk};
use blockferry_model::failure::Kind;
use rustix::process::Signal;
use serde_json::{Value, json};

use crate::fleet::{Fleet, agent, image_of, list, strings};

/// A command on a machine that has no library, and no settings but the tracker's address.
fn laptop(fleet: &Fleet, line: &str) -> Program {
    fleet.lab.agent_command(line.split(' ')).env("FERRY_TRACKER", fleet.tracker.url())
}

#[track_caller]
fn assert_warned(result: &Value, words: &str) {
    assert!(result["warnings"].to_string().contains(words), "{result:#}");
}

/// Pushes releases to production and to the canary, each as `web`.
fn release(fleet: &Fleet, labels: impl IntoIterator<Item = u64>) {
    for label in labels {
        let image = fleet.build(&format!("web-{label}"), &disk::blocks([label]));
        agent(&fleet.dev, &format!("push {image} --to production --to canary --tag web")).succeeds();
    }
}

#[test]
fn site_is_not_taken_for_the_site_that_a_command_is_about() {
    let fleet = Fleet::new();
    let (canary, _daemon) = fleet.served("canary");
    release(&fleet, [1, 2]);
    for line in [
        "tag web --rollback --site canary",
        "tag web --rollback --site canery",
        "tag web web-1 --site canary",
    ] {
        laptop(&fleet, line).fails(Kind::Usage).saying("a tag moves at every site");
    }
    laptop(&fleet, "push web-1 --tag web --site canary").fails(Kind::Usage).saying("--to canary");
    for line in ["prune --keep 0", "remove web-1", "pin web-1", "unpin web-1", "verify", "reconstitute web-1"]
    {
        laptop(&fleet, &format!("{line} --site canary")).fails(Kind::NotFound).saying("there is no library");
    }
    disk::assert_holds(&fleet.production.library().join("tags/web"), &disk::blocks([2]));
    assert!(!fleet.lab.path("data").exists());

    assert_warned(&laptop(&fleet, "list --site canary").json(), "--at");
    assert_warned(&laptop(&fleet, "status web --site canary").json(), "every site");
    assert_warned(
        &laptop(&fleet, "status web --wait available --site canery").json(),
        "waits for production",
    );
    assert_warned(&agent(&canary, "tag web --rollback --site canary").json(), "a tag moves at every site");
    assert_eq!(agent(&fleet.dev, "tag web web-2 --site dev").json()["warnings"], json!([]));
    assert_warned(&laptop(&fleet, "pull web --site canary").json(), "agent push --to");
}

#[test]
fn a_library_that_is_not_there_is_not_made_by_a_command_that_has_nothing_to_put_in_it() {
    let fleet = Fleet::new();
    fleet.release("web", &disk::blocks([1]));
    for line in ["prune --keep 1", "verify", "remove web", "pin web", "reconstitute web --output out"] {
        laptop(&fleet, &format!("{line} --library typo")).fails(Kind::NotFound).saying("no library in typo");
    }
    assert_warned(&laptop(&fleet, "list --library typo").json(), "no library in typo");
    assert!(!fleet.lab.path("typo").exists());

    // A runner's script may tidy up before its first push.
    let fresh = fleet.site("fresh");
    assert_warned(&agent(&fresh, "prune --keep 1").json(), "no library");
    assert!(!fresh.library().exists());
    assert_warned(&agent(&fresh, "verify").json(), "nothing to verify");
}

#[test]
fn a_site_or_an_image_that_nobody_has_is_warned_of() {
    let fleet = Fleet::new();
    fleet.release("web", &disk::blocks([1]));
    for line in ["list --at prodution", "status web --wait absent --at prodution"] {
        assert_warned(
            &agent(&fleet.dev, line).json(),
            "no site called prodution (it knows: dev, production)",
        );
    }
    assert_warned(&agent(&fleet.dev, "status wbe --wait absent").json(), "no image is known as wbe");
    assert!(agent(&fleet.dev, "list --at production").succeeds().stderr.is_empty());
}

#[test]
fn a_move_names_each_site_that_has_not_followed() {
    let fleet = Fleet::new();
    let ((canary, mut daemon), (_, mut unconcerned)) = (fleet.served("canary"), fleet.served("tokyo"));
    release(&fleet, [1, 2, 3]);
    unconcerned.terminate();
    daemon.signal(Signal::STOP);
    let rollback = agent(&fleet.dev, "tag web --rollback --json");
    let moved = rollback.succeeds().saying("canary has not followed web").json();
    assert_eq!(moved["behind"], json!(["canary"]));
    disk::assert_holds(&canary.library().join("tags/web"), &disk::blocks([3]));

    // It holds neither of the last move's images.
    daemon.kill();
    for label in [4, 5] {
        fleet.lab.disk("next", &disk::blocks([label]));
        let pushed = agent(&fleet.dev, "push next --tag web").json();
        assert_eq!(pushed["behind"], json!(["canary"]));
        assert_warned(&pushed, "canary has not followed web");
    }
    daemon.restart();
    assert_eq!(agent(&fleet.dev, "tag web web-1").json()["behind"], json!([]));
}

#[test]
fn a_push_that_fails_somewhere_says_what_became_of_every_destination() {
    let fleet = Fleet::new();
    let _refusing = fleet.site("canary").daemon().args(["--on-available", "false"]).start();
    let image = fleet.build("web", &disk::blocks([1]));
    let push = agent(&fleet.dev, "push web --to production --to canary --to nowhere --tag web");
    let result = push.clone().args(["--json"]).fails(Kind::Other).json();
    assert_eq!(image_of(&result), image);
    disk::assert_holds(&delivered(&result, "production"), &disk::blocks([1]));
    assert_eq!([&result["error"]["kind"], &result["failed"]["canary"]["kind"]], ["other"; 2]);
    assert_eq!(result["failed"]["nowhere"]["kind"], "not-found");
    assert!(strings(&result["tags"]).is_empty() && list(&result["behind"]).is_empty());

    let text = push.fails(Kind::Other).text();
    assert!(
        ["available at production", "failed at canary", "failed at nowhere"]
            .iter()
            .all(|line| text.contains(line))
    );
}

#[test]
fn an_empty_file_is_an_image_but_moves_no_tag_unless_its_format_is_declared() {
    let fleet = Fleet::new();
    let image = fleet.release("empty", &[]);
    let lines = [
        "push empty --tag web",
        "push empty --copy --tag web",
        &format!("push {image} --tag web"),
        "tag web empty",
    ];
    lines.iter().for_each(|line| drop(agent(&fleet.dev, line).fails(Kind::Usage).saying("--format raw")));
    assert!(list(&fleet.dev.tracker(["history"]).json()["history"]).is_empty());
    assert_eq!(agent(&fleet.dev, "push empty --tag web --format raw").json()["tags"], json!(["web"]));
    fleet.dev.agent(["push", &image, "--tag", "other"]).succeeds();
}

#[test]
fn a_push_says_what_it_found_and_warns_of_a_cut_disk() {
    let fleet = Fleet::new();
    let file = fleet.lab.disk("web", &vec![0; 8 << 20]);
    Program::new("mkfs.ext4").args(["-qF"]).args([&file]).succeeds();
    assert!(agent(&fleet.dev, "push web").succeeds().text().contains("found     ext4"));
    for options in ["", " --dry-run"] {
        let pushed = agent(&fleet.dev, &format!("push web{options}")).json();
        assert!(
            pushed["found"].to_string().contains("ext4") && list(&pushed["warnings"]).is_empty(),
            "{pushed:#}"
        );
    }
    std::fs::File::options().write(true).open(file).unwrap().set_len(4 << 20).unwrap();
    assert_warned(&agent(&fleet.dev, "push web --json").succeeds().saying("cut short").json(), "cut short");
}

#[test]
fn adding_several_files_says_what_became_of_each() {
    let fleet = Fleet::new();
    fleet.lab.disk("disk", &disk::blocks([1]));
    fleet.lab.disk("page", b"<!DOCTYPE html><title>404</title>");
    let result = agent(&fleet.dev, "add page disk --json").fails(Kind::Usage).json();
    assert_eq!([&result["images"][0]["path"], &result["failed"]["page"]["kind"]], ["disk", "usage"]);
    assert_eq!(result["error"]["kind"], "usage");
}
