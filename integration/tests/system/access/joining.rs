//! One-time tokens, and what an administrator can do from their desk.

use std::{fs, os::unix::fs::PermissionsExt};

use blockferry_integration::{BLOCK, Program, args, delivered, disk, wait_until};
use blockferry_model::failure::Kind;

use super::Realm;
use crate::fleet::{agent, list};

fn join(realm: &Realm, token: &str) -> Program {
    realm.lab.agent_command(["join", token, "--tracker", &realm.tracker.url()])
}

fn invite(realm: &Realm, line: &str) -> String {
    realm.operator(&["enroll"]).args(line.split(' ')).succeeds().text()
}

#[test]
fn a_site_joins_once_with_a_key_that_the_tracker_never_has() {
    let realm = Realm::new();
    let token = invite(&realm, "paris --role site --token");
    join(&realm, &token).args(["--output", "missing/paris.pem"]).fails(Kind::NotFound);
    join(&realm, &format!(" '{}\r\n{}' ", &token[..50], &token[50..])).succeeds();
    join(&realm, &token).args(["--force"]).fails(Kind::Denied).saying("was used at");

    let file = realm.lab.path("paris.pem");
    assert_eq!(file.metadata().unwrap().permissions().mode() & 0o777, 0o600);
    let text = fs::read_to_string(&file).unwrap();
    let key = text.split("PRIVATE KEY-----\n").nth(1).unwrap().lines().nth(1).unwrap();
    for secret in [key, &token[token.len() - 30..]] {
        let found = Program::new("grep").args(args!["-rF", "--", secret, realm.tracker.directory()]).run();
        assert!(found.status.code() == Some(1) && !realm.tracker.log().contains(secret));
    }
    let _daemon =
        realm.lab.site("paris", &realm.tracker.url()).with_env("FERRY_CREDENTIALS", file).daemon().start();
    let source = realm.lab.disk("web.img", &disk::noise(1, BLOCK));
    disk::assert_same(
        &source,
        &delivered(&agent(&realm.member("ci", "publisher"), "push web.img --to paris").json(), "paris"),
    );
}

#[test]
fn a_token_is_refused_late_altered_after_a_revocation_and_at_another_tracker() {
    let (realm, other) = (Realm::new(), Realm::new());
    let late = invite(&realm, "paris --role site --token=1ms");
    let token = invite(&realm, "paris --role site --token");
    join(&other, &token).fails(Kind::Denied).saying("shows no certificate of the authority");
    join(&realm, &token[..60]).fails(Kind::Usage).saying("no whole token");
    let altered =
        format!("{}{}{}", &token[..80], if &token[80..81] == "A" { "B" } else { "A" }, &token[81..]);
    join(&realm, &altered).fails(Kind::Denied).saying("not known");
    join(&realm, &late).fails(Kind::Denied).saying("expired");
    realm.operator(&["revoke", "paris"]).succeeds();
    join(&realm, &token).fails(Kind::Denied).saying("was revoked");
    assert!(!realm.lab.path("paris.pem").exists());
}

#[test]
fn a_token_can_be_made_before_the_tracker_has_ever_run() {
    let lab = crate::lab();
    let token = lab
        .tracker_command(["enroll", "paris", "--role", "site", "--token", "--data", "tracker"])
        .succeeds()
        .text();
    let realm = Realm { tracker: lab.tracker().args(["--tls"]).start(), lab };
    assert_eq!(join(&realm, &token).json()["role"], "site");
}

#[test]
fn an_admin_enrolls_lists_and_revokes_one_certificate_from_elsewhere() {
    let realm = Realm::new();
    let (desk, url) = (realm.member("ops", "admin"), realm.tracker.url());
    let enroll = |file| {
        desk.tracker([
            "enroll",
            "ci",
            "--role",
            "publisher",
            "--tags",
            "web:*",
            "--expires",
            "90d",
            "-o",
            file,
        ])
    };
    let [old, new] = ["old.pem", "new.pem"].map(|file| enroll(file).json());
    let list_with = |file| agent(&realm.lab.site("ci", &url), "list").env("FERRY_CREDENTIALS", file);
    list_with("old.pem").succeeds();

    let serial = old["serial"].as_str().unwrap();
    desk.tracker(["revoke", "ops", "--serial", serial]).fails(Kind::NotFound);
    desk.tracker(["revoke", "ci", "--serial", serial]).succeeds();
    list_with("old.pem").fails(Kind::Denied).saying("revoked");
    list_with("new.pem").succeeds();
    let listed = desk.tracker(["credentials"]).json();
    let rows = list(&listed["credentials"])
        .iter()
        .map(|row| ["name", "state", "expires"].map(|field| row[field].as_str().unwrap()));
    let [old_end, new_end] = [&old, &new].map(|made| made["expires"].as_str().unwrap());
    assert_eq!(Vec::from_iter(rows)[..2], [["ci", "revoked", old_end], ["ci", "valid", new_end]]);
    let printed = realm.lab.sh(
        "openssl x509 -noout -fingerprint -sha256 -in tracker/authority/ca.pem | cut -d = -f 2 | tr -d :",
    );
    assert_eq!(listed["authority"], format!("sha256:{}", printed.to_lowercase()));

    for (name, role) in [("held", "admin --sites canary"), ("paris", "site")] {
        realm.member(name, role).tracker(["enroll", "more", "--role", "admin"]).fails(Kind::Denied);
    }
    let held = realm.member("held", "admin --sites canary");
    for line in ["revoke ops", "quota --site production --bytes 1GB"] {
        held.tracker(line.split(' ')).fails(Kind::Denied).saying("held to some");
    }
    agent(&held, "pull web --library tracker/library --site production")
        .fails(Kind::Denied)
        .saying("may not speak");
    // An authority that lies about in the default place is not the one that was meant.
    realm.lab.tracker_command(["enroll", "stray", "--role", "reader"]).succeeds();
    for name in ["one", "two"] {
        assert_eq!(
            desk.tracker(["enroll", name, "--role", "reader"]).json()["authority"],
            listed["authority"]
        );
    }
    let token = desk.tracker(["enroll", "spare", "--role", "admin", "--token"]).succeeds().text();
    realm.operator(&["revoke", "ops"]).succeeds();
    join(&realm, &token).fails(Kind::Denied).saying("ops was revoked");
    let mut realm = realm;
    realm.tracker.kill();
    realm.lab.sh("rm -r tracker/catalog");
    realm.tracker.restart();
    wait_until("the list to return", || realm.certificates("ci").len() == 2);
    assert_eq!(realm.certificates("ci")[0]["state"], "revoked");
}
