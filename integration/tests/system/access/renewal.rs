//! A daemon outlives its certificate.

use std::fs;

use blockferry_common::net::Credentials;
use blockferry_integration::{BLOCK, Program, Site, disk, wait_until};
use blockferry_model::{failure::Kind, time::Timestamp};

use super::Realm;
use crate::fleet::agent;

const LIFE: &str = "site --expires 20s";

fn end_of(realm: &Realm, file: &str) -> Timestamp {
    Credentials::read(&realm.lab.path(file)).unwrap().identity.expires
}

fn outlast(end: Timestamp) {
    wait_until("the first certificate to end", || Timestamp::now().0 > end.0 + 1500);
}

fn push(realm: &Realm, ci: &Site, seed: u64, to: &str) -> Program {
    realm.lab.disk("web.img", &disk::noise(seed, BLOCK));
    agent(ci, &format!("push web.img --to {to} --retry-for 0s"))
}

#[test]
fn a_daemon_renews_into_its_file_or_else_its_library_unless_that_is_forbidden() {
    let realm = Realm::new();
    let ci = realm.member("ci", "publisher");
    let mut paris = realm.member("paris", LIFE).daemon().start();
    let text = fs::read_to_string(realm.enroll("tokyo", LIFE)).unwrap();
    let mut tokyo =
        realm.lab.site("tokyo", &realm.tracker.url()).with_env("FERRY_CREDENTIALS", text).daemon().start();
    let lima = realm.member("lima", &format!("{LIFE} --no-renewal")).daemon().start();
    let first = end_of(&realm, "paris.pem");
    outlast(end_of(&realm, "lima.pem"));

    assert!(end_of(&realm, "paris.pem") > first && end_of(&realm, "tokyo/credentials.pem") > first);
    for (daemon, name) in [(&mut paris, "paris"), (&mut tokyo, "tokyo")] {
        push(&realm, &ci, 1, name).succeeds();
        assert_eq!(daemon.log().matches("serving the site").count(), 1, "{}", daemon.log());
        daemon.restart();
        push(&realm, &ci, 2, name).succeeds();
    }
    wait_until("lima to be turned away", || lima.log().contains("expired"));
    assert!(lima.log().contains("not renewable"));

    let [only] = &realm.certificates("paris")[..] else { panic!("a renewal has a serial of its own") };
    realm.operator(&["revoke", "paris", "--serial", only["serial"].as_str().unwrap()]).succeeds();
    wait_until("the renewal to be refused too", || paris.log().contains("revoked"));
}

#[test]
fn a_daemon_takes_a_replaced_file_and_passes_over_a_bad_one() {
    let realm = Realm::new();
    let (ci, paris) = (realm.member("ci", "publisher"), realm.member("paris", "site").daemon().start());
    realm.enroll("tokyo", "site");
    for (change, words) in
        [("head -c 300 tokyo.pem > paris.pem", "damaged"), ("cp tokyo.pem paris.pem", "for tokyo")]
    {
        realm.lab.sh(change);
        wait_until(words, || paris.log().contains(words));
    }
    push(&realm, &ci, 1, "paris").succeeds();

    realm.operator(&["revoke", "paris"]).succeeds();
    wait_until("the daemon to be turned away", || paris.log().contains("revoked"));
    push(&realm, &ci, 2, "paris").fails(Kind::Unreachable);
    realm.enroll("paris", "site");
    wait_until("the daemon to return", || paris.log().matches("serving the site").count() == 2);
    push(&realm, &ci, 2, "paris").succeeds();
}
