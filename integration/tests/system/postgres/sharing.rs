//! It does not matter which tracker a party talks to.

use blockferry_integration::{BLOCK, Daemon, Link, Postgres, Relay, args, delivered, disk, wait_until};
use blockferry_model::{failure::Kind, time::Timestamp};

use super::{Pair, assert_matrix, tracker};
use crate::{fleet::image_of, lab};

#[test]
fn ten_agents_that_push_overlapping_images_to_two_trackers_at_once_leave_the_naive_matrix() {
    let pair = Pair::start();
    let _production = pair.site("production", &[0]).daemon().start();
    let agents: Vec<_> = (0..10_u64)
        .map(|agent| {
            // Blocks that all have, that neighbours share, that every third one has, and its own.
            let labels = (1..100).chain(1000 + 40 * agent..1100 + 40 * agent);
            let labels = labels.chain((0..90).map(|step| 2000 + 3 * step + agent % 3));
            let labels: Vec<_> = labels.chain(10_000 * (agent + 1)..10_000 * (agent + 1) + 20).collect();
            let file = pair.lab.disk(&format!("{agent}.img"), &disk::blocks(labels.clone()));
            (pair.site(&format!("ci-{agent}"), &[agent as usize % 2]), file, labels)
        })
        .collect();
    let pushes: Vec<_> =
        agents.iter().map(|(site, file, _)| site.agent(args!["push", file, "--json"]).spawn()).collect();
    let mut images = Vec::new();
    for (mut push, (_, file, labels)) in pushes.into_iter().zip(&agents) {
        let result = push.wait().succeeded().json();
        disk::assert_same(file, &delivered(&result, "production"));
        images.push((image_of(&result), labels.clone()));
    }
    for (site, ..) in &agents[..2] {
        assert_matrix(site, &images);
    }
    pair.check();
}

#[test]
fn of_rival_moves_of_a_tag_at_two_trackers_one_wins_and_a_daemon_at_either_follows() {
    let pair = Pair::start();
    let production = pair.site("production", &[1]).daemon().start();
    let rivals = [0, 1, 2, 3].map(|index| {
        let site = pair.site(&format!("ci-{index}"), &[index % 2]);
        let file = pair.lab.disk(&format!("{index}.img"), &disk::noise(index as u64, BLOCK));
        (site.agent(["tag", "stable", &image_of(&site.push(&file)), "--expect", "none"]), file)
    });
    let outcomes = rivals.each_ref().map(|(tag, _)| tag.spawn()).map(|mut tag| tag.wait());
    let winner = outcomes.iter().position(|outcome| outcome.status.success()).unwrap();
    for (_, outcome) in outcomes.into_iter().enumerate().filter(|(index, _)| *index != winner) {
        outcome.failed(Kind::Conflict);
    }
    let path = production.directory().join("tags/stable");
    blockferry_integration::wait_until("the tag's path", || path.exists());
    disk::assert_same(&rivals[winner].1, &path);
}

#[test]
fn the_trackers_share_one_authority_and_a_revocation_at_one_holds_at_the_other() {
    let pair = Pair::with(|_, setup| setup.args(["--tls"]));
    let enroll = |name: &str, role: &str| {
        let command = pair.lab.tracker_command(["enroll", name, "--role", role, "--data", "a third machine"]);
        command.env("FERRY_STORE", pair.database.url()).succeeds();
        format!("{name}.pem")
    };
    let (reader, admin) = (enroll("reader", "reader"), enroll("admin", "admin"));
    let list = |index| pair.site("desk", &[index]).agent(["list", "--credentials", &reader]);
    list(0).succeeds();
    list(1).succeeds();

    let admin = pair.site("desk", &[0, 1]).with_env("FERRY_CREDENTIALS", admin);
    assert_eq!(admin.tracker(["revoke", "reader"]).json()["enrolled"], true);
    list(1).fails(Kind::Denied).saying("revoked");
    pair.site("desk", &[1, 0])
        .agent(["list", "--credentials", &reader])
        .fails(Kind::Denied)
        .saying("revoked");

    // As a failover to a replica that lagged would lose it.
    let noted = |tracker: &Daemon| tracker.directory().join("authority/revoked/reader").exists();
    wait_until("both trackers to note the revocation", || pair.trackers.iter().all(noted));
    pair.database.sql("DELETE FROM blockferry.revocations");
    wait_until("the revocation to return", || !list(1).run().status.success());
    list(0).fails(Kind::Denied).saying("revoked");

    admin.tracker(["backup", "copy"]).succeeds();
    assert_eq!(pair.lab.tracker_command(["check", "--data", "copy"]).json()["rows"]["authority"], 0);

    pair.lab.tracker_command(["enroll", "other", "--role", "reader", "--data", "stranger"]).succeeds();
    let stranger = tracker(&pair.lab, "stranger", &pair.database.url()).args(["--tls"]);
    stranger.program().fails(Kind::Conflict).saying("another authority");
}

#[test]
fn a_tracker_whose_clock_is_ahead_goes_by_the_databases() {
    let pair = Pair::with(|index, setup| setup.env("FERRY_CLOCK_AHEAD", (3600 * index).to_string()));
    let _production = pair.site("production", &[0]).daemon().start();
    let (dev, file) = (pair.site("dev", &[1]), pair.lab.disk("web.img", &disk::noise(1, 9 * BLOCK)));
    let status = dev.agent(["status", &image_of(&dev.push(&file))]).json();
    assert_eq!(status["sites"]["production"]["status"], "available");
    assert!(
        status["added"].as_str().unwrap()
            <= (Timestamp::now() + std::time::Duration::from_secs(5)).to_string().as_str()
    );
}

#[test]
fn a_trackers_own_site_is_reached_through_it_or_from_another_tracker_and_is_not_taken_over() {
    let (lab, database) = (lab(), Postgres::start());
    let with_site = |name| lab.tracker_in(lab.path(name)).env("FERRY_STORE", database.url());
    let (host, other) = (with_site("host").start(), tracker(&lab, "other", &database.url()).start());
    with_site("rival").program().fails(Kind::Conflict).saying("--no-site");

    let relay = Relay::new(host.address(), Link::default());
    for (seed, url) in [relay.url(), other.url()].iter().enumerate() {
        let file = lab.disk(&format!("{seed}.img"), &disk::noise(seed as u64, 100 * BLOCK));
        let pushed = lab.site(&format!("dev-{seed}"), url).push(&file);
        disk::assert_same(&file, &delivered(&pushed, "production"));
        let edge = format!("edge-{seed}");
        let pulled = lab.site(&edge, url).agent(["pull", &image_of(&pushed)]).json();
        disk::assert_same(&file, &delivered(&pulled, &edge));
    }
    let traffic = relay.traffic();
    assert!(traffic.up.min(traffic.down) > 100 * BLOCK as u64, "the blocks went round the relay");
}

#[test]
fn with_no_site_pushes_go_to_the_one_that_is_named() {
    let lab = lab();
    let tracker = lab.tracker().args(["--no-site", "--site", "paris"]).start();
    let (dev, file) = (lab.site("dev", &tracker.url()), lab.disk("web.img", &disk::noise(1, BLOCK)));
    dev.agent(args!["push", file]).fails(Kind::NotFound).saying("agent serve --site paris");
    let _paris = lab.site("paris", &tracker.url()).daemon().start();
    disk::assert_same(&file, &delivered(&dev.push(&file), "paris"));
    assert!(!tracker.directory().join("library").exists());
}
