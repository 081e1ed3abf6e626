//! A push leaves it to the destination to give the tracker its fingerprints, and nothing shows that but the bytes.

use std::{collections::BTreeMap, fs, path::PathBuf};

use blockferry_integration::{BLOCK, Link, Postgres, Relay, Site, args, delivered, disk};
use blockferry_model::failure::Kind;
use serde_json::Value;

use crate::fleet::{Fleet, bytes, image_of, naive_matrix, streamed};

const BLOCKS: u64 = 4000;
/// The calls of a push, and the names of so many blocks' spans.
const OVERHEAD: u64 = 12_000;

struct Scene {
    relay: Relay,
    /// The labels of each image's blocks.
    images: BTreeMap<String, Vec<u64>>,
    fleet: Fleet,
}

/// It has holes, blocks of the base in another order, and blocks of its own that it has twice.
fn release(number: u64) -> Vec<u64> {
    let own = 100_000 * number;
    let repeats = (own..own + 40).rev().chain([own + 7; 30]);
    (own..own + BLOCKS - 110).chain([0; 9]).chain((1..=40).rev()).chain(repeats).collect()
}

impl Scene {
    /// Production and `dev` hold a base.
    fn of(fleet: Fleet) -> Self {
        let base = Vec::from_iter(1..300);
        let images = [(fleet.release("base.img", &disk::blocks(base.clone())), base)].into();
        Self { relay: Relay::new(fleet.tracker.address(), Link::default()), images, fleet }
    }

    fn new() -> Self {
        Self::of(Fleet::new())
    }

    fn far(&self, site: &str) -> Site {
        self.fleet.lab.site(site, &self.relay.url())
    }

    fn file(&self, name: &str, labels: &[u64]) -> PathBuf {
        let path = self.fleet.lab.path(name);
        if path.exists() { path } else { self.fleet.lab.disk(name, &disk::blocks(labels.to_vec())) }
    }

    fn cost(&self, work: impl FnOnce()) -> u64 {
        let before = self.relay.traffic().total();
        work();
        self.relay.traffic().total() - before
    }

    /// From now on, so many pushes fail once they have a plan. All that they cost is then their announcements.
    fn fail_pushes(&mut self, count: usize) {
        self.fleet
            .tracker
            .restart_with(|tracker| tracker.faults(&format!("receive.planned={count}*return(eio)")));
    }

    #[track_caller]
    fn failed_push(&self, site: &str, number: u64, effort: &str) -> u64 {
        let file = self.file(&format!("{number}.img"), &release(number));
        self.cost(|| drop(self.far(site).agent(args!["push", file, "--effort", effort]).fails(Kind::Other)))
    }

    /// Pushes, and holds the disk and the count of missing blocks against the labels.
    #[track_caller]
    fn push(&mut self, site: &str, name: &str, labels: Vec<u64>, options: &[&str]) -> Value {
        let pushed = self.far(site).agent(args!["push", self.file(name, &labels)]).args(options).json();
        assert!(streamed(&self.fleet.production, &image_of(&pushed)) == disk::blocks(labels.clone()));
        self.images.insert(image_of(&pushed), labels);
        let own = naive_matrix(&self.images).remove(&[image_of(&pushed)].into()).unwrap_or(0);
        assert_eq!([bytes(&pushed, "missing"), bytes(&pushed, "repaired")], [own as usize * BLOCK, 0]);
        pushed
    }

    #[track_caller]
    fn assert_exact(&self) {
        assert_eq!(self.fleet.matrix(), naive_matrix(&self.images));
        self.fleet.dev.tracker(["check"]).succeeds();
    }

    /// Whether the tracker has all fingerprints of a file: if not, adding it sends them.
    fn is_settled(&self, name: &str) -> bool {
        let cost = self.cost(|| drop(self.far(&format!("probe-{name}")).add(&self.fleet.lab.path(name))));
        cost < OVERHEAD
    }
}

#[test]
fn a_new_block_costs_six_bytes_to_announce_and_none_with_history_but_twenty_if_the_push_is_to_be_fast() {
    let mut scene = Scene::new();
    scene.fail_pushes(4);
    let costs = [("dev", 1, "smallest"), ("dev", 2, "auto"), ("runner", 3, "auto"), ("runner", 4, "fast")]
        .map(|(site, number, effort)| scene.failed_push(site, number, effort));
    for (cost, each) in costs.into_iter().zip([0, 0, 6, 20]) {
        assert!((each * BLOCKS..each * BLOCKS + OVERHEAD).contains(&cost), "{costs:?}");
    }
    scene.fleet.dev.tracker(["check"]).succeeds();
}

fn assert_drafts_are_exact(mut scene: Scene) {
    scene.push("dev", "1.img", release(1), &[]);
    scene.assert_exact();
    // Its spans are all new, and only their prefixes can tell that most of their blocks are not.
    let shuffled = release(1).into_iter().rev().chain(900_000..900_100).collect();
    let pushed = scene.push("runner", "shuffled.img", shuffled, &["--tag", "web:stable"]);
    assert!(bytes(&pushed, "wire") < bytes(&pushed, "missing") + 15 * BLOCKS as usize, "{pushed}");
    scene.assert_exact();
    scene.push("dev", "2.img", release(2), &["--stage", "--effort", "smallest"]);
    scene.assert_exact();
    assert_eq!(["1.img", "shuffled.img", "2.img"].map(|name| scene.is_settled(name)), [true; 3]);
}

#[test]
fn what_is_missing_and_the_matrix_are_exact_and_the_catalog_is_whole_once_the_push_has_ended() {
    assert_drafts_are_exact(Scene::new());
}

#[test]
fn the_same_holds_in_postgresql() {
    let database = Postgres::start();
    assert_drafts_are_exact(Scene::of(Fleet::with_options(&["--store", &database.url()])));
}

/// Only so large a disk is announced while it is scanned, which lets a sender with no history ask for a sieve.
#[test]
fn a_draft_that_begins_during_the_scan_is_exact_too() {
    let mut scene = Scene::new();
    let large =
        |own: u64| Vec::from_iter((own..own + 30_000).chain((1..200).rev()).chain((own..own + 99).rev()));
    for (site, own, effort, each) in [("runner", 100_000, "smallest", 0), ("dev", 200_000, "auto", 6)] {
        let name = format!("{own}.img");
        scene.fail_pushes(1);
        let push = scene.far(site).agent(args!["push", scene.file(&name, &large(own)), "--effort", effort]);
        let cost = scene.cost(|| drop(push.fails(Kind::Other)));
        assert!((each * 30_000..(each + 2) * 30_000).contains(&cost), "{cost}");
        scene.push(site, &name, large(own), &["--compression", "0"]);
        scene.assert_exact();
    }
}

#[test]
fn blocks_of_an_image_that_both_hold_cost_a_few_bytes_for_each_run() {
    let mut scene = Scene::new();
    // So large that some of it is announced during the scan.
    let old = Vec::from_iter((100_000..110_000).chain([0; 5]).chain([7; 9]).chain(110_000..130_000));
    scene.push("dev", "old.img", old.clone(), &["--compression", "0"]);
    // Nearly every span is new.
    let new = Vec::from_iter(old.chunks(16).rev().flatten().copied().chain(500_000..500_100));
    scene.fail_pushes(1);
    let push = scene.far("dev").agent(args!["push", scene.file("new.img", &new)]);
    let cost = scene.cost(|| drop(push.fails(Kind::Other)));
    assert!(cost < 2 * new.len() as u64, "{cost}");
    scene.push("dev", "new.img", new, &[]);
    scene.assert_exact();
}

#[test]
fn a_retried_push_uses_its_draft_again_and_any_other_command_settles_it() {
    let mut scene = Scene::new();
    scene.fail_pushes(3);
    scene.failed_push("runner", 1, "auto");
    assert!(scene.failed_push("runner", 1, "auto") < OVERHEAD / 2);
    let by_name = scene.far("runner").agent(["push", "1.img"]).in_directory(scene.fleet.lab.path("runner"));
    assert!(scene.cost(|| drop(by_name.fails(Kind::Other))) < OVERHEAD / 2);
    scene.fleet.site("runner").agent(["verify"]).succeeds();
    assert!(scene.is_settled("1.img"));
}

#[test]
fn another_runner_takes_up_a_failed_push_with_a_draft_of_its_own() {
    let mut scene = Scene::new();
    scene.fail_pushes(2);
    scene.failed_push("dev", 1, "smallest");
    let cost = scene.failed_push("runner", 1, "auto");
    assert!((6 * BLOCKS..6 * BLOCKS + OVERHEAD).contains(&cost), "{cost}");
    scene.push("runner", "1.img", release(1), &[]);
    scene.assert_exact();
}

#[test]
fn a_draft_without_prefixes_is_settled_for_a_destination_that_has_since_got_its_blocks() {
    let mut scene = Scene::new();
    scene.fail_pushes(1);
    scene.failed_push("dev", 1, "smallest");
    let sibling = Vec::from_iter(100_500..101_500);
    let image = image_of(&scene.fleet.site("runner").push(scene.file("sibling.img", &sibling)));
    scene.images.insert(image, sibling);
    scene.push("dev", "1.img", release(1), &[]);
    scene.assert_exact();
}

#[test]
fn a_far_site_and_several_sites_are_sent_an_image_that_was_announced_in_full() {
    let scene = Scene::new();
    let paris = scene.fleet.site("paris");
    let _daemon = paris.daemon().env("FAILPOINTS", "receive.planned=return(eio)").start();
    for (number, more) in [(1, &[][..]), (2, &["--to", "production"])] {
        let name = format!("{number}.img");
        let push =
            scene.far("dev").agent(args!["push", scene.file(&name, &release(number)), "--to", "paris"]);
        let cost = scene.cost(|| drop(push.args(more).fails(Kind::Other)));
        assert!(cost > 20 * BLOCKS && scene.is_settled(&name));
    }
}

#[test]
fn drafts_survive_a_backup_and_leave_nothing_once_their_images_are_removed() {
    let mut scene = Scene::new();
    scene.fail_pushes(3);
    for (site, number) in [("dev", 1), ("runner", 2), ("runner", 3)] {
        scene.failed_push(site, number, "auto");
    }
    let Fleet { lab, tracker, dev, .. } = &mut scene.fleet;
    dev.tracker(["backup", "backup"]).succeeds();
    lab.tracker_command(["check", "--data", "backup"]).succeeds();
    tracker.terminate().succeeded();
    fs::remove_dir_all(lab.path("tracker/catalog")).unwrap();
    fs::rename(lab.path("backup/catalog"), lab.path("tracker/catalog")).unwrap();
    tracker.restart();
    let file = scene.fleet.lab.path("2.img");
    let pushed = scene.fleet.site("runner").push(&file);
    disk::assert_same(&file, &delivered(&pushed, "production"));

    // A library that has lost its records withdraws its drafts unsettled.
    for library in ["dev", "runner"].map(|site| scene.fleet.site(site)) {
        disk::files_under(&library.library().join("records"))
            .iter()
            .for_each(|file| fs::remove_file(file).unwrap());
        library.agent(["verify"]).succeeds();
    }
    for image in scene.images.keys().chain([&image_of(&pushed)]) {
        scene.fleet.production.agent(["remove", image]).succeeds();
    }
    scene.fleet.wait_until_reclaimed();
}

#[test]
fn a_tracker_that_crashes_as_a_draft_is_stored_or_settled_loses_nothing() {
    let (mut scene, mut own) = (Scene::new(), 0);
    for point in ["catalog.commit", "catalog.commit.done", "publish.rename.done"] {
        let crashes = (0..).take_while(|pass| {
            own += 1000;
            let (name, labels) =
                (format!("{own}.img"), Vec::from_iter((own..own + 600).chain((1..50).rev())));
            let skip = if *pass > 0 { format!("{pass}*off->") } else { String::new() };
            scene
                .fleet
                .tracker
                .restart_with(|tracker| tracker.faults(&format!("{point}={skip}1*return(crash)")));
            let push = scene.fleet.dev.agent(args!["push", scene.file(&name, &labels), "--retry-for", "0s"]);
            let has_crashed = !push.run().status.success();
            scene.fleet.tracker.restart();
            scene.fleet.dev.tracker(["check"]).succeeds();
            let pushed = push.json();
            disk::assert_holds(&delivered(&pushed, "production"), &disk::blocks(labels.clone()));
            scene.images.insert(image_of(&pushed), labels);
            scene.assert_exact();
            assert!(scene.is_settled(&name));
            has_crashed
        });
        assert!(crashes.count() >= if point.starts_with("catalog") { 2 } else { 1 }, "{point}");
    }
}
