//! An option that `tracker` would ignore, or a name that fits nothing, is refused or warned of.

use std::fs;

use blockferry_integration::{BLOCK, Lab, Port, Postgres, Program, disk};
use blockferry_model::failure::Kind;
use serde_json::Value;

use crate::{access::Realm, fleet::Fleet, lab};

fn tracker(lab: &Lab, line: &str) -> Program {
    lab.tracker_command(line.split(' '))
}

/// It succeeds, and has these words both on standard error and among the JSON's warnings.
#[track_caller]
fn warns(command: Program, words: &str) -> Value {
    let document = command.args(["--json"]).succeeds().saying(words).json();
    assert!(document["warnings"].to_string().contains(words), "{document}");
    document
}

#[track_caller]
fn is_quiet(command: Program) {
    let outcome = command.args(["--json"]).succeeds();
    assert!(outcome.stderr.is_empty() && outcome.json()["warnings"][0].is_null(), "{outcome}");
}

#[test]
fn enrolling_in_the_wrong_place_makes_no_authority_and_spares_good_credentials() {
    let realm = Realm::new();
    let (lab, url, ci) = (&realm.lab, realm.tracker.url(), realm.member("ci", "reader"));
    let enroll = |more: &str| tracker(lab, &format!("enroll ci --role reader --force{more}"));
    enroll(&format!(" --tracker {url}")).fails(Kind::Denied).saying("needs credentials");
    enroll(&format!(" --tracker {url} --data tracker")).fails(Kind::Usage).saying("only one of them");
    for place in ["", " --data trakcer"] {
        enroll(place).env("FERRY_TRACKER", &url).fails(Kind::Usage).saying("holds no authority");
    }
    assert!(!lab.path("data").exists() && !lab.path("trakcer").exists());
    ci.agent(["list"]).succeeds();

    is_quiet(enroll(" --data tracker").env("FERRY_TRACKER", &url).env("FERRY_CREDENTIALS", "ci.pem"));
    warns(enroll(" --data other --output other.pem"), "a new authority");
    warns(enroll(" --data tracker --output other.pem"), "another authority");
    // As a mistaken run of the first release leaves it.
    warns(enroll(" --output stray.pem"), "a new authority");
    enroll("").fails(Kind::Usage).saying("another authority");
    ci.agent(["list"]).succeeds();
}

#[test]
fn a_name_that_was_never_enrolled_here_is_warned_of_and_revoked_all_the_same() {
    let realm = Realm::new();
    realm.operator(&["backup", "copy"]).succeeds();
    tracker(&realm.lab, "enroll unseen --role reader --data copy").succeeds();
    let list = realm.lab.site("desk", &realm.tracker.url()).agent(["list", "--credentials", "unseen.pem"]);
    list.succeeds();
    assert_eq!(warns(realm.operator(&["revoke", "unseen"]), "never enrolled unseen")["enrolled"], false);
    list.fails(Kind::Denied).saying("revoked");
    assert!(realm.operator(&["revoke", "nobody"]).succeeds().text().starts_with("no credentials are known"));

    realm.enroll("ci", "reader");
    is_quiet(realm.operator(&["revoke", "ci"]));
}

#[test]
fn options_that_would_do_nothing_are_named() {
    let fleet = Fleet::new();
    fleet.build("web.img", &disk::noise(1, BLOCK));
    let (lab, url) = (&fleet.lab, fleet.tracker.url());
    tracker(lab, "enroll ci --role admin --data tracker").succeeds();
    tracker(lab, "backup copy --data tracker").succeeds();
    fs::write(lab.path("own.toml"), "[[phase]]\ntransfers = 1\n[[cluster]]\nimages = ['a']\nsize = '1 MB'\n")
        .unwrap();
    let enroll = "enroll new --data tracker --output - --role";
    for (line, words) in [
        (format!("{enroll} reader --tags web:*"), "--tags has no effect"),
        (format!("{enroll} reader --sites paris"), "--sites has no effect"),
        (format!("{enroll} publisher --sites web:*"), "fits no name"),
        (format!("{enroll} site --credentials ci.pem"), "--credentials has no effect"),
        (format!("{enroll} site --expires 30years"), "20 years"),
        (format!("{enroll} site --expires 0s"), "expired already"),
        ("--credentials ci.pem sites --data tracker".into(), "--credentials has no effect"),
        ("revoke ci --data tracker".into(), "without TLS"),
        (format!("tree --format dot --tracker {url}"), "--format has no effect"),
        (format!("place web --label os=none --tracker {url}"), "no site can take web"),
        (format!("forecast own.toml --runs 100 --tracker {url}"), "--tracker has no effect"),
        ("migrate --from copy --to moved --data tracker".into(), "--data has no effect"),
        ("completions bash --data tracker".into(), "--data has no effect"),
    ] {
        warns(tracker(lab, &line), words);
    }
    for line in ["tree", "place web", "forecast own.toml --runs 100", "completions bash", "check"] {
        is_quiet(tracker(lab, line).env("FERRY_DATA", "tracker").env("FERRY_CREDENTIALS", "ci.pem"));
    }
}

#[test]
fn a_tracker_does_not_serve_in_another_way_than_it_was_asked_to() {
    let (lab, port) = (lab(), Port::reserve());
    let other = format!("--tracker={}", port.url());
    tracker(&lab, &format!("serve {other}")).fails(Kind::Usage).saying("--listen");
    lab.tracker().args(["--credentials", "site.pem"]).program().fails(Kind::Usage).saying("--tls");
    assert!(!lab.path("tracker").exists() && !lab.path("data").exists());
    for option in ["--label=os=debian", "--cpus=4", "--memory=1GiB", &other] {
        let daemon = lab.tracker().args(["--no-site", "--json", option]).start();
        let ready: Value = serde_json::from_str(&daemon.output()).unwrap();
        assert!(
            ready["warnings"][0].as_str().unwrap().contains(option.split('=').next().unwrap()),
            "{ready}"
        );
    }
}

#[test]
fn a_name_or_a_directory_that_fits_nothing_is_not_found() {
    let fleet = Fleet::new();
    fleet.build("web.img", &disk::noise(1, BLOCK));
    let lab = &fleet.lab;
    fs::write(lab.path("live.toml"), "[[phase]]\ntransfers = 1\npopularity = { nothing = 1 }\n").unwrap();
    for line in ["matrix web", "matrix --pairs", "tree web", "evolution", "evolution web", "place", "history"]
    {
        fleet.dev.tracker(line.split(' ')).args(["nothing"]).fails(Kind::NotFound).saying("nothing");
    }
    fleet.dev.tracker(["forecast", "live.toml"]).fails(Kind::NotFound).saying("nothing");
    for line in ["matrix", "tree", "sites", "history", "forecast", "check", "revoke ci", "backup copy"] {
        tracker(lab, &format!("{line} --data nothing")).fails(Kind::NotFound).saying("nothing");
    }
    assert!(!lab.path("nothing").exists() && !lab.path("copy").exists());

    tracker(lab, "enroll ci --role reader --data bare").succeeds();
    tracker(lab, "check --data bare").fails(Kind::NotFound).saying("no catalog");
    warns(tracker(lab, "backup copy --data bare"), "held no catalog");
}

#[test]
fn a_database_does_not_stand_in_unnoticed_for_a_directory() {
    let (fleet, database) = (Fleet::new(), Postgres::start());
    fleet.build("web.img", &disk::noise(1, BLOCK));
    let beside = |line: &str| tracker(&fleet.lab, line).env("FERRY_STORE", database.url());
    fleet.dev.tracker(["backup", "copy"]).succeeds();
    warns(beside("enroll ci --role reader --data first"), "a new authority");
    is_quiet(beside("enroll ci --role reader --data second --force"));
    assert_eq!(beside("check --data copy").json()["rows"]["images"], 1);
    assert_eq!(warns(beside("matrix --data copy"), "not the one in copy")["totals"]["images"], 0);
    warns(beside("backup another --data nothing"), "--data has no effect");
}
