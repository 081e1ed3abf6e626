//! A limit bounds what credentials bring about, and not only what they ask for.

use blockferry_integration::{BLOCK, Site, delivered, disk, wait_until};
use blockferry_model::failure::Kind;
use serde_json::json;

use super::Realm;
use crate::fleet::{agent, image_of, list, warnings};

/// Writes the disks v1 to v4, each of ten blocks.
fn realm() -> (Realm, Site) {
    let realm = Realm::new();
    (1..=4).for_each(|number| drop(realm.lab.disk(&format!("v{number}"), &content(number))));
    let ops = realm.member("ops", "admin");
    (realm, ops)
}

fn content(number: u64) -> Vec<u8> {
    disk::noise(number, 10 * BLOCK)
}

#[test]
fn credentials_for_the_canary_cannot_touch_productions_link() {
    let (realm, ops) = realm();
    let canary = realm.member("canary", "site");
    let _daemon = canary.daemon().start();
    let assert_boot = |at_canary, at_production| {
        disk::assert_holds(&canary.library().join("tags/web:stable"), &content(at_canary));
        disk::assert_holds(&realm.tagged("web:stable"), &content(at_production));
    };
    let wide = realm.member("ci", "publisher");
    for number in [1, 2] {
        agent(&wide, &format!("push v{number} --to canary --to production --tag web:stable")).succeeds();
    }
    let newcomer = realm.member("tester", "publisher --sites canary,lab");
    realm.lab.sh("ssh-keygen -q -t ed25519 -N '' -f key");
    agent(&newcomer, "tag web:stable v2 --sign key").succeeds();
    for line in ["push v3 --to canary --tag web:stable", "tag web:stable v1", "tag web:stable --rollback"] {
        agent(&newcomer, line).fails(Kind::Denied).saying("production follows web:stable");
    }
    agent(&newcomer, "push v3 --to canary --tag web:canary").succeeds();
    agent(&newcomer, "tag web:canary v1").succeeds();
    assert!(!realm.tagged("web:canary").exists());
    assert_boot(2, 2);

    // A pipeline that has always moved the tag goes on doing so, but only where it may push.
    let narrowed = realm.member("ci", "publisher --sites canary");
    assert_eq!(warnings(&agent(&narrowed, "push v3 --to canary --tag web:stable").json()), [""; 0]);
    assert_boot(3, 2);
    agent(&narrowed, "tag web:stable v1").succeeds();
    assert_boot(1, 2);
    let production = realm.member("production", "site").with_env("FERRY_LIBRARY", "none");
    assert_eq!(agent(&production, "status web:stable").json()["name"], "v2");
    agent(&ops, "tag web:stable --rollback")
        .fails(Kind::Conflict)
        .saying("only at other sites than production");
    agent(&narrowed, "tag web:stable v3").succeeds();
    agent(&narrowed, "push v4 --to canary --tag web:stable").succeeds();
    let pruned = agent(&production, "prune --keep 1").env("FERRY_LIBRARY", "tracker/library").json();
    assert_eq!(pruned["removed"], json!([]));
    agent(&ops, "tag web:stable v1").succeeds();
    assert_boot(1, 1);
    let history = ops.tracker(["history", "web:stable"]).json();
    assert_eq!(
        Vec::from_iter(list(&history["history"]).iter().map(|row| list(&row["sites"]).len())),
        [0, 0, 2, 1, 1, 1, 1, 0]
    );
}

#[test]
fn a_fetcher_pulls_and_is_pushed_to_and_publishes_nothing() {
    let (realm, ops) = realm();
    let (edge, image) =
        (realm.member("edge", "fetcher"), image_of(&agent(&ops, "push v1 --tag web:stable").json()));
    disk::assert_holds(&delivered(&agent(&edge, "pull web:stable").json(), "edge"), &content(1));
    for line in ["add v2", "push v3", "push web:stable", "tag web:mine v1", "tag web:stable --rollback"] {
        agent(&edge, line).fails(Kind::Denied).saying("enrolled as fetcher");
    }
    agent(&edge, "add v1 --name impostor").succeeds();
    let _daemon = edge.daemon().start();
    agent(&ops, "push v4 --to edge").succeeds();
    let known = agent(&ops, "list").json();
    assert_eq!(
        Vec::from_iter(list(&known["images"]).iter().map(|row| &row["names"])),
        [&json!(["v1"]), &json!(["v4"])]
    );
    assert_eq!(ops.status(&image, "edge"), "available");
}

#[test]
fn a_quota_of_bytes_refuses_before_a_block_moves_and_counts_only_what_is_still_held() {
    let (realm, ops) = realm();
    let (ci, paris) = (realm.member("ci", "publisher"), realm.member("paris", "site"));
    let _daemon = paris.daemon().start();
    ops.tracker(["quota", "--publisher", "ci", "--bytes", "100kB"]).succeeds();
    agent(&ci, "push v1 --to paris --to production").succeeds();
    agent(&ci, "push v1 --to paris").succeeds();
    agent(&ci, "push v2 --to paris").fails(Kind::NoSpace).saying("the publisher ci is at its quota");
    assert_eq!(ci.tracker(["quota"]).json()["quotas"][0]["used_bytes"], 20 * BLOCK);
    agent(&paris, "remove v1").succeeds();
    agent(&ci, "push v2 --to paris").succeeds();

    ops.tracker(["quota", "--site", "paris", "--bytes", "50kB"]).succeeds();
    agent(&ops, "push v3 --to paris --stage")
        .fails(Kind::NoSpace)
        .saying("tracker quota --site paris --bytes");
    agent(&paris, "pull v1").fails(Kind::NoSpace).saying("the site paris");
    assert!(disk::files_under(&paris.library().join("incoming")).is_empty());
    ops.tracker(["quota", "--site", "paris", "--bytes", "none"]).succeeds();
    agent(&ops, "push v3 --to paris").succeeds();
    assert_eq!(list(&ops.tracker(["quota"]).json()["quotas"]).len(), 1);
}

#[test]
fn a_quota_of_transfers_counts_those_that_run() {
    let (realm, ops) = realm();
    let ci = realm.member("ci", "publisher");
    ops.tracker(["quota", "--publisher", "ci", "--transfers", "1"]).succeeds();
    realm.lab.disk("slow", &disk::noise(9, 8 << 20));
    let _slow = agent(&ci, "push slow --limit 8kB").spawn();
    wait_until("it to begin", || ops.tracker(["quota"]).json()["quotas"][0]["running"] == 1);
    agent(&ci, "push v1").fails(Kind::NoSpace).saying("1 transfer at once");
    agent(&ops, "push v1").succeeds();
    ops.tracker(["quota", "--site", "production", "--transfers", "1"]).succeeds();
    agent(&ops, "push v2").fails(Kind::NoSpace).saying("the site production");
}
