//! A slow link is not a dead one, however much a proxy on it holds back.

use std::{path::Path, thread, time::Duration};

use blockferry_integration::{Link, MIB, Program, Relay, args, delivered, disk, wait_until};
use blockferry_model::failure::Kind;

use super::Realm;

const SLOWEST: Link = Link { bits_per_second: Some(64_000), round_trip: Duration::from_millis(200) };
/// It takes 40 seconds, which outlasts every lease and the longest silence.
const SIZE: usize = 320_000;

/// With no second try, any cut fails the command.
#[track_caller]
fn assert_uncut(command: Program, site: &str, source: &Path, proxy: &Relay) {
    let result = command.args(["--retry-for", "0s"]).json();
    disk::assert_same(source, &delivered(&result, site));
    let carried = proxy.traffic().up.max(proxy.traffic().down);
    let size = source.metadata().unwrap().len();
    assert!((size..size + SIZE as u64 / 4).contains(&carried), "{carried} bytes were carried");
}

fn push_to_the_trackers_site() {
    let realm = Realm::new();
    let proxy = Relay::hoarding(realm.tracker.address(), SLOWEST);
    let source = realm.lab.disk("web.img", &disk::noise(1, SIZE));
    let ci = realm.member("ci", "publisher").with_env("FERRY_TRACKER", proxy.url());
    assert_uncut(ci.agent(args!["push", source]), "production", &source, &proxy);
}

/// The reports that renew the transfer's lease are answered through the same queue as the blocks.
fn pull_from_the_trackers_site() {
    let realm = Realm::new();
    let proxy = Relay::hoarding(realm.tracker.address(), SLOWEST);
    let source = realm.lab.disk("web.img", &disk::noise(1, SIZE));
    let pushed = realm.member("ci", "publisher").push(&source);
    let paris = realm.member("paris", "site").with_env("FERRY_TRACKER", proxy.url());
    assert_uncut(paris.agent(["pull", pushed["image"].as_str().unwrap()]), "paris", &source, &proxy);
}

/// The daemon's heartbeats wait in the same queue as the blocks that it sends.
fn push_from_a_daemon_without_tls() {
    let lab = crate::lab();
    let tracker = lab.tracker().start();
    let proxy = Relay::hoarding(tracker.address(), SLOWEST);
    let (staging, source) = (lab.site("staging", &proxy.url()), lab.disk("web.img", &disk::noise(1, SIZE)));
    let image = staging.add(&source);
    let daemon = staging.daemon().args(["--advertise", "none"]).start();
    assert_uncut(lab.site("ci", &tracker.url()).agent(["push", &image]), "production", &source, &proxy);
    assert!(!daemon.log().contains("trying again"), "{}", daemon.log());
}

/// The burst makes the link look fast, so the source sends all that it has, and its own pings are stuck behind that.
fn push_to_a_daemon_after_a_burst() {
    let realm = Realm::new();
    let daemon = realm.member("paris", "site").daemon();
    let proxy = Relay::hoarding(daemon.address(), SLOWEST);
    let _daemon = daemon.args(["--advertise", &proxy.url()]).start();
    proxy.allow_burst(2 * MIB);
    let source = realm.lab.disk("web.img", &disk::noise(1, 2 * MIB + SIZE));
    let push = realm.member("ci", "publisher").agent(args!["push", source, "--to", "paris"]);
    assert_uncut(push, "paris", &source, &proxy);
}

fn a_silent_link_is_found_dead_at_both_ends() {
    let lab = crate::lab();
    let tracker = lab.tracker().env("FERRY_LOG", "info").start();
    let proxy = Relay::hoarding(tracker.address(), Link::default());
    let _daemon = lab.site("paris", &proxy.url()).daemon().start();
    let source = lab.disk("web.img", &disk::noise(1, 4 * MIB));
    proxy.go_silent_after(MIB as u64);
    let push = lab.site("ci", &proxy.url()).agent(args!["push", source, "--retry-for", "0s"]);
    push.fails(Kind::Interrupted).saying("nothing has come from the other end");
    wait_until("the tracker to drop the daemon", || tracker.log().contains("a daemon has gone"));
}

/// The cases only wait, so they run side by side.
#[test]
fn a_link_of_64_kbit_behind_a_proxy_is_never_cut_and_a_silent_one_is() {
    let cases = [
        push_to_the_trackers_site,
        pull_from_the_trackers_site,
        push_from_a_daemon_without_tls,
        push_to_a_daemon_after_a_burst,
        a_silent_link_is_found_dead_at_both_ends,
    ];
    thread::scope(|threads| cases.into_iter().for_each(|case| drop(threads.spawn(case))));
}
