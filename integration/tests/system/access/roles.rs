//! What each role can and cannot do with the commands.

mod restore;

use blockferry_integration::{Site, args, delivered, disk};
use blockferry_model::failure::Kind::Denied;

use super::Realm;

/// Pushes a small disk to production, and returns its uuid.
fn publish(realm: &Realm, site: &Site, seed: u64) -> String {
    let source = realm.lab.disk(&format!("{seed}.img"), &disk::noise(seed, 50_000));
    site.push(source)["image"].as_str().unwrap().into()
}

#[test]
fn a_reader_sees_status_and_changes_nothing() {
    let realm = Realm::new();
    let image = publish(&realm, &realm.member("ci", "publisher"), 1);
    let (reader, source) =
        (realm.member("viewer", "reader"), realm.lab.disk("new.img", &disk::noise(2, 9000)));
    for command in [&["push", &image][..], &["pull", &image], &["tag", "web", &image], &["serve"]] {
        reader.agent(command).fails(Denied).saying("viewer is enrolled as reader");
    }
    reader.agent(args!["add", source]).fails(Denied);
    assert_eq!(reader.status(&image, "production"), "available");
    assert_eq!(reader.tracker(["matrix"]).json()["clusters"].as_array().unwrap().len(), 1);
}

#[test]
fn a_publisher_adds_pushes_and_tags_but_can_fetch_no_blocks() {
    let realm = Realm::new();
    let (owner, ci) = (realm.member("owner", "publisher"), realm.member("ci", "publisher"));
    let image = publish(&realm, &owner, 1);
    ci.agent(["tag", "web", &image]).succeeds();
    publish(&realm, &ci, 2);
    for command in
        [&["pull", &image][..], &["pull", &image, "--stage"], &["push", &image, "--to", "ci"], &["serve"]]
    {
        ci.agent(command).fails(Denied).saying("needs the role site");
    }
    assert!(!ci.agent(["reconstitute", &image, "--output", "copy.img"]).run().status.success());
    assert!(!realm.lab.path("copy.img").exists());
    assert_eq!(ci.status(&image, "ci"), "absent");
}

#[test]
fn a_site_receives_and_speaks_only_for_itself() {
    let realm = Realm::new();
    let (ci, paris) = (realm.member("ci", "publisher"), realm.member("paris", "site"));
    let image = publish(&realm, &ci, 1);
    disk::assert_same(&realm.lab.path("1.img"), &delivered(&paris.agent(["pull", &image]).json(), "paris"));

    let posing = |site: &str, credentials| {
        realm
            .lab
            .site_in(realm.lab.path(site), site, &realm.tracker.url())
            .with_env("FERRY_CREDENTIALS", credentials)
    };
    for site in ["production", "tokyo"] {
        posing(site, "paris.pem").agent(["pull", &image]).fails(Denied).saying("may not speak for");
        posing(site, "paris.pem").daemon().program().fails(Denied).saying("may not speak for");
    }
    // Nor may a publisher say what a site holds, or what another publisher's library does.
    realm.enroll("rival", "publisher");
    for site in ["production", "ci"] {
        posing(site, "rival.pem").agent(["add", "1.img"]).fails(Denied).saying("may not speak for");
    }
}

#[test]
fn only_an_admin_revokes_checks_and_backs_up() {
    let realm = Realm::new();
    let (paris, admin) = (realm.member("paris", "site"), realm.member("ops", "admin"));
    let image = publish(&realm, &admin, 1);
    admin.agent(["tag", "web", &image]).succeeds();
    for command in [&["check"][..], &["backup", "copy"], &["revoke", "nobody"]] {
        paris.tracker(command).fails(Denied).saying("needs the role admin");
        admin.tracker(command).succeeds();
    }
}

#[test]
fn one_teams_pipeline_cannot_promote_anothers_release_and_the_history_names_the_certificate() {
    let realm = Realm::new();
    let _staging = realm.member("staging", "site").daemon().start();
    let (db, web) =
        (realm.member("db-ci", "publisher"), "publisher --tags web:* --sites staging --expires 90d");
    let web = realm.member("web-ci", web).with_env("USER", "somebody-else");
    let releases = [1, 2].map(|seed| publish(&realm, &db, seed));
    releases.iter().for_each(|release| drop(db.agent(["tag", "db:stable", release]).succeeds()));

    let source = realm.lab.disk("web.img", &disk::noise(3, 50_000));
    let push = |options: &str| web.agent(args!["push", source]).args(options.split(' '));
    let pushed = push("--to staging --tag web:staging --name db:stable").json();
    disk::assert_same(&source, &delivered(&pushed, "staging"));
    push("--to production").fails(Denied).saying("may push only to staging");
    push("--stage").fails(Denied).saying("may push only to staging");
    push("--to staging --tag db:stable").fails(Denied).saying("may move only the tags web:*");
    web.agent(["tag", "db:stable", "--rollback"]).fails(Denied);
    web.agent(["push", &releases[0], "--to", "production"]).fails(Denied);
    assert_ne!(web.status(pushed["image"].as_str().unwrap(), "production"), "available");
    // Calling its own image by the other team's tag gained it nothing.
    assert_eq!(db.agent(["status", "db:stable"]).json()["image"], releases[1]);

    let history = web.tracker(["history"]).json();
    let by: Vec<_> = history["history"].as_array().unwrap().iter().map(|moved| &moved["by"]).collect();
    assert_eq!(by, ["db-ci", "db-ci", "web-ci"]);
}

#[test]
fn a_name_does_not_take_over_a_short_uuid_at_a_site_that_holds_the_named_image() {
    let realm = Realm::new();
    let (ci, ops) = (realm.member("ci", "publisher"), realm.member("ops", "admin"));
    let short = &publish(&realm, &ci, 1)[..8];
    let other = realm.lab.disk("other.img", &disk::noise(2, 5000));
    ops.agent(args!["add", other, "--name", short]).succeeds();
    ops.agent(["tag", "web:stable", short]).fails(blockferry_model::failure::Kind::Usage).saying("ambiguous");
}
