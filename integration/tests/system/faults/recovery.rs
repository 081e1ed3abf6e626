//! The catalog is backed up, checked, lost and restored.

use std::{fs, path::Path};

use blockferry_integration::{BLOCK, Daemon, Lab, Site, args, delivered, disk, wait_until};
use blockferry_model::failure::Kind;

use super::{audit, bytes, gate::Gate, image_of, production, rows::Rows};
use crate::lab;

const PART: usize = 64 * BLOCK;

struct Fleet {
    tracker: Daemon,
    paris: Daemon,
    dev: Site,
    disks: audit::Disks,
    lab: Lab,
}

impl Fleet {
    fn new() -> Self {
        let lab = lab();
        let tracker = lab.tracker().start();
        let (paris, dev) =
            (lab.site("paris", &tracker.url()).daemon().start(), lab.site("dev", &tracker.url()));
        Self { tracker, paris, dev, disks: audit::Disks::new(), lab }
    }

    /// Pushes a disk that has a part for each seed.
    fn push(&mut self, seeds: &[u64], options: &[&str]) -> serde_json::Value {
        let content = Vec::from_iter(seeds.iter().map(|&seed| disk::noise(seed, PART))).concat();
        let file = self.lab.disk(&format!("{seeds:?}.img"), &content);
        let pushed = self.dev.agent(args!["push", file]).args(options).json();
        self.disks.insert(image_of(&pushed), content);
        pushed
    }

    /// Restarts the tracker with the catalog from a backup, or with none.
    fn restore(&mut self, backup: Option<&Path>) {
        self.tracker.kill();
        let catalog = self.tracker.directory().join("catalog");
        fs::remove_dir_all(&catalog).unwrap();
        backup.into_iter().for_each(|backup| fs::rename(backup.join("catalog"), &catalog).unwrap());
        self.tracker.restart();
    }

    /// Waits, as a machine that holds nothing, until the daemons have announced what their libraries hold.
    fn assert_refilled(&self) {
        let onlooker = self.lab.site("onlooker", &self.tracker.url());
        let paris = self.lab.site_in(self.paris.directory().into(), "paris", &self.tracker.url());
        for (name, site) in [("production", production(&self.lab, &self.tracker)), ("paris", paris)] {
            wait_until(&format!("{name} to announce again"), || {
                audit::held(&onlooker, name).keys().eq(audit::records(site.library()).keys())
            });
            audit::assert_in_order(&site, name, &self.disks);
        }
        let live = |site: &serde_json::Value| site["site"] == "paris" && site["live"] == true;
        wait_until("paris to be live", || {
            onlooker.tracker(["sites"]).json()["sites"].as_array().unwrap().iter().any(live)
        });
    }
}

#[test]
fn an_empty_catalog_is_refilled_and_tag_paths_stay() {
    let mut fleet = Fleet::new();
    let tagged =
        image_of(&fleet.push(&[1, 2], &["--to", "production", "--to", "paris", "--tag", "web:stable"]));
    fleet.push(&[2, 3], &["--to", "paris", "--stage"]);
    fleet.restore(None);
    fleet.assert_refilled();
    disk::assert_holds(&fleet.paris.directory().join("tags/web:stable"), &fleet.disks[&tagged]);
    assert_eq!(bytes(&fleet.push(&[3, 1, 4], &["--to", "paris"]), "missing"), PART);
}

#[test]
fn an_older_catalog_learns_what_came_and_went_and_gives_its_block_ids_anew() {
    let mut fleet = Fleet::new();
    let gone = image_of(&fleet.push(&[1, 2], &[]));
    let backup = fleet.lab.path("backup");
    fleet.dev.tracker(args!["backup", backup]).succeeds();
    fleet.push(&[2, 3], &[]);
    fleet.push(&[3, 4], &["--to", "paris", "--stage"]);
    production(&fleet.lab, &fleet.tracker).agent(["remove", &gone]).succeeds();

    // With paris away, other blocks take the ids that its image had.
    fleet.paris.kill();
    fleet.restore(Some(&backup));
    fleet.push(&[5, 6], &[]);
    fleet.paris.restart();
    fleet.assert_refilled();
    assert_ne!(fleet.dev.status(&gone, "production"), "available");
    let pushed = fleet.push(&[4, 5], &["--to", "paris"]);
    assert_eq!((bytes(&pushed, "missing"), bytes(&pushed, "repaired")), (PART, 0));
    disk::assert_holds(&delivered(&pushed, "paris"), &fleet.disks[&image_of(&pushed)]);
}

#[test]
fn a_tracker_starts_from_a_backup_alone_and_claims_no_file_that_died_with_its_disk() {
    let mut fleet = Fleet::new();
    let image =
        image_of(&fleet.push(&[1, 2], &["--to", "production", "--to", "paris", "--tag", "web:stable"]));
    let backup = fleet.lab.path("backup");
    fleet.dev.tracker(args!["backup", backup]).succeeds();
    fleet.dev.tracker(args!["backup", backup]).fails(Kind::Usage).saying("not empty");
    fleet.tracker.kill();
    fs::remove_dir_all(fleet.tracker.directory()).unwrap();
    fs::rename(&backup, fleet.tracker.directory()).unwrap();
    fleet.tracker.restart();

    fleet.assert_refilled();
    assert_eq!(fleet.dev.status("web:stable", "production"), "absent");
    let pushed = fleet.lab.site("laptop", &fleet.tracker.url()).push("web:stable");
    disk::assert_holds(&delivered(&pushed, "production"), &fleet.disks[&image]);
}

#[test]
fn backups_taken_during_pushes_are_sound_and_start_no_old_transfer() {
    let fleet = Fleet::new();
    let file = fleet.lab.disk("slow.img", &disk::noise(1, 16 * PART));
    let image = fleet.dev.add(&file);
    let _push = fleet.dev.agent(args!["push", file, "--to", "paris", "--limit", "10KB"]).spawn();
    wait_until("the transfer", || fleet.dev.status(&image, "paris") == "in-progress");
    for round in 0..3 {
        let file = fleet.lab.disk(&format!("{round}.img"), &disk::noise(10 + round, 4 * PART));
        let (mut push, backup) =
            (fleet.dev.agent(args!["push", file]).spawn(), fleet.lab.path(round.to_string()));
        fleet.dev.tracker(args!["backup", backup]).succeeds();
        push.wait().succeeded();
        let checked = fleet.lab.tracker_command(args!["check", "--data", backup]).json();
        assert!(checked["rows"]["images"].as_u64().unwrap() > round, "{checked:#}");
        assert_eq!(checked["rows"]["transfers"], 0);
    }
}

#[test]
fn a_backup_that_was_cut_short_is_not_started_from() {
    let mut fleet = Fleet::new();
    fleet.push(&[1], &[]);
    let backup = fleet.lab.path("backup");
    assert!(
        !fleet
            .dev
            .tracker(args!["backup", backup])
            .faults("catalog.commit=2*off->return(crash)")
            .run()
            .status
            .success()
    );
    fleet.lab.tracker_command(args!["check", "--data", backup]).fails(Kind::NotFound);
    fleet.lab.tracker_in(backup).program().fails(Kind::Usage).saying("unfinished");
}

#[test]
fn an_older_catalog_rolls_no_tag_path_back_until_it_is_told_to() {
    let mut fleet = Fleet::new();
    let options = ["--to", "paris", "--tag", "web:stable"];
    let (old, backup) = (image_of(&fleet.push(&[1], &options)), fleet.lab.path("backup"));
    fleet.dev.tracker(args!["backup", backup]).succeeds();
    let new = image_of(&fleet.push(&[2], &options));
    fleet.restore(Some(&backup));
    fleet.assert_refilled();
    wait_until("a warning", || fleet.paris.log().contains("set that tag again"));
    let path = fleet.paris.directory().join("tags/web:stable");
    disk::assert_holds(&path, &fleet.disks[&new]);

    fleet.dev.agent(["tag", "web:stable", &old]).succeeds();
    wait_until("the path to follow", || fs::read(&path).unwrap() == fleet.disks[&old]);
}

#[test]
fn a_push_rides_out_the_loss_of_the_catalog() {
    let mut fleet = Fleet::new();
    let (gate, file) =
        (Gate::at(&fleet.lab, "receive.planned"), fleet.lab.disk("web.img", &disk::noise(1, PART)));
    fleet.paris.restart_with(|daemon| gate.arm(daemon));
    let mut push = fleet.dev.agent(args!["push", file, "--to", "paris", "--json"]).spawn();
    gate.pass_after(|| fleet.restore(None));
    disk::assert_same(&file, &delivered(&push.wait().succeeded().json(), "paris"));
}

#[test]
fn check_notices_a_row_that_is_missing_from_any_table_of_images_or_libraries() {
    let mut fleet = Fleet::new();
    fleet.push(&[1, 2], &[]);
    fleet.push(&[2, 3], &["--to", "paris"]);
    fleet.tracker.kill();
    let data = fleet.tracker.directory();
    let check = fleet.lab.tracker_command(args!["check", "--data", data]);
    // Tables 4 and 5 list what is unused, and are empty.
    for table in (1..=3).chain(6..=14) {
        let (key, value) = Rows::of(data).first(table);
        Rows::of(data).delete(&key);
        let outcome = check.run();
        assert!(
            outcome.status.code() == Some(Kind::Verification.exit_code().into()),
            "table {table}: {outcome}"
        );
        Rows::of(data).put(&key, &value);
    }
    check.succeeds();
}
