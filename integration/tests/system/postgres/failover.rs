//! A push ends right by itself, whatever is lost under it.

use blockferry_integration::{BLOCK, Link, Port, Postgres, Relay, args, delivered, disk, wait_until};
use blockferry_model::failure::Kind;
use rustix::process::Signal;

use super::{Pair, assert_matrix, tracker};
use crate::{fleet::image_of, lab};

const BLOCKS: u64 = 1500;

/// Holds a push half-way, lets `mishap` happen, and expects it to finish. Both ends prefer tracker 0.
fn push_survives(mut pair: Pair, mishap: impl FnOnce(&mut Pair)) -> Pair {
    let production = pair.site("production", &[0, 1]).daemon();
    let link = Relay::new(production.address(), Link::default());
    let _production = production.args(["--advertise", &link.url()]).start();
    let (dev, labels) = (pair.site("dev", &[0, 1]), Vec::from_iter(1..=BLOCKS));
    let file = pair.lab.disk("web.img", &disk::blocks(labels.clone()));

    link.go_silent_after(BLOCKS * BLOCK as u64 / 2);
    let mut push = dev.agent(args!["push", file, "--tag", "web", "--json"]).spawn();
    wait_until("half of the disk to be sent", || !link.is_armed() || !push.is_running());
    assert!(push.is_running(), "{}", push.wait());
    mishap(&mut pair);
    link.restore();

    let result = push.wait().succeeded().json();
    disk::assert_same(&file, &delivered(&result, "production"));
    // The push can end before a tracker reports that it is well again.
    wait_until("a tracker to serve", || dev.agent(["list"]).run().status.success());
    assert_eq!(dev.status("web", "production"), "available");
    assert_matrix(&dev, &[(image_of(&result), labels)]);
    pair.check();
    pair
}

#[test]
fn a_push_survives_the_death_of_its_tracker() {
    push_survives(Pair::start(), |pair| drop(pair.trackers[0].kill()));
}

#[test]
fn a_push_survives_a_restart_and_a_crash_of_the_database() {
    let mut pair = push_survives(Pair::start(), |pair| {
        pair.database.restart();
        pair.database.crash();
        pair.database.resume();
    });
    assert!(pair.trackers.iter_mut().all(|tracker| tracker.is_running()));
}

#[test]
fn a_push_leaves_a_tracker_that_has_lost_the_database() {
    let (lab, database) = (lab(), Postgres::start());
    let way = Relay::new(database.address(), Link::default());
    let stores = [Postgres::url_at(way.address()), database.url()];
    let trackers = [0, 1].map(|index| tracker(&lab, &format!("tracker-{index}"), &stores[index]).start());
    let pair = push_survives(Pair { trackers, database, lab }, |_| way.go_down());
    way.restore();
    wait_until("the tracker to serve again", || {
        pair.site("desk", &[0]).agent(["list"]).run().status.success()
    });
}

#[test]
fn an_announcement_survives_a_tracker_that_dies_with_the_locks_or_just_after_its_commit() {
    let mut pair = Pair::start();
    let (dev, mut images) = (pair.site("dev", &[0, 1]), Vec::new());
    for (start, point) in [(1, "catalog.commit"), (50, "catalog.commit.done")] {
        pair.trackers[0].restart_with(|program| program.faults(&format!("{point}=return(crash)")));
        let labels = Vec::from_iter(start..start + 100);
        images.push((dev.add(&pair.lab.disk(point, &disk::blocks(labels.clone()))), labels));
        assert!(!pair.trackers[0].wait().status.success());
    }
    assert_matrix(&dev, &images);
    pair.check();
}

#[test]
fn a_command_passes_over_trackers_that_are_gone_or_hang_and_names_all_if_none_is_left() {
    let lab = lab();
    let (gone, mut hung) = (Port::reserve(), lab.tracker_in(lab.path("hung")).start());
    let mut live = lab.tracker().args(["--site", "paris"]).start();
    hung.signal(Signal::STOP);
    let sites = lab.tracker_command([
        "sites",
        "--tracker",
        &format!("{}, {}", gone.url(), hung.url()),
        "--tracker",
        &live.url(),
    ]);
    assert!(sites.succeeds().text().contains("paris"));
    hung.kill();
    live.kill();
    sites.fails(Kind::Interrupted).saying(&gone.url()).saying(&live.url());
}
