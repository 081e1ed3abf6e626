//! Files that rot, change or vanish behind a library's back.

use std::{fs, os::unix::fs::PermissionsExt, path::PathBuf};

use blockferry_integration::{BLOCK, Daemon, Lab, Link, MIB, Relay, Site, args, delivered, disk, wait_until};
use blockferry_model::failure::Kind;
use serde_json::Value;

use super::{assert_builds, audit, bytes, gate::Gate, image_of, production, rot::rot};
use crate::lab;

const SIZE: usize = 4 * MIB;
/// One byte spoils one span, and none is longer.
const ONE_SPAN: usize = blockferry_model::manifest::MAX_SPAN_BLOCKS * BLOCK;

/// Production holds release one, and `dev` has the next, which adds a little to it.
struct Releases {
    tracker: Daemon,
    dev: Site,
    production: Site,
    one: String,
    holder: PathBuf,
    two: PathBuf,
    lab: Lab,
}

impl Releases {
    fn new() -> Self {
        let lab = lab();
        let tracker = lab.tracker().start();
        let (dev, production) = (lab.site("dev", &tracker.url()), production(&lab, &tracker));
        let pushed = dev.push(lab.disk("one.img", &disk::noise(1, SIZE)));
        let two = lab.disk("two.img", &[disk::noise(1, SIZE), disk::noise(2, 16 * BLOCK)].concat());
        Self {
            tracker,
            dev,
            production,
            one: image_of(&pushed),
            holder: delivered(&pushed, "production"),
            two,
            lab,
        }
    }

    /// Pushes release two, and does `meddle` once it has been planned and before any of it is read.
    fn push_while(&mut self, options: &[&str], meddle: impl FnOnce(&Self)) -> Value {
        let gate = Gate::at(&self.lab, "receive.planned");
        self.tracker.restart_with(|tracker| gate.arm(tracker));
        let mut push = self.dev.agent(args!["push", self.two, "--json"]).args(options).spawn();
        gate.pass_after(|| meddle(self));
        push.wait().succeeded().json()
    }

    #[track_caller]
    fn assert_cost_one_span(&self, pushed: &Value) {
        disk::assert_same(&self.two, &delivered(pushed, "production"));
        assert!((1..=ONE_SPAN).contains(&bytes(pushed, "repaired")), "{pushed:#}");
        assert!(bytes(pushed, "wire") < SIZE / 2, "{pushed:#}");
        assert!(pushed["warnings"][0].as_str().unwrap().contains(&self.one), "{pushed:#}");
        assert_ne!(self.dev.status(&self.one, "production"), "available");
    }
}

#[test]
fn a_holder_that_rots_costs_one_span_and_loses_its_status() {
    let releases = Releases::new();
    rot(releases.production.library(), &releases.one, 3 * MIB as u64);
    assert_eq!(releases.production.status(&releases.one, "production"), "available");
    releases.assert_cost_one_span(&releases.dev.push(&releases.two));

    let healed = releases.dev.push(&releases.one);
    disk::assert_holds(&delivered(&healed, "production"), &disk::noise(1, SIZE));
    assert!(bytes(&healed, "wire") < SIZE / 2, "{healed:#}");
}

#[test]
fn a_holder_that_was_written_to_still_gives_its_other_spans() {
    let releases = Releases::new();
    disk::patch(&releases.holder, 3 * MIB as u64, b"a guest wrote this");
    releases.assert_cost_one_span(&releases.dev.push(&releases.two));
}

#[test]
fn a_holder_that_changes_mid_transfer_costs_one_span() {
    let mut releases = Releases::new();
    let pushed =
        releases.push_while(&[], |releases| disk::patch(&releases.holder, 3 * MIB as u64, b"changed"));
    releases.assert_cost_one_span(&pushed);
}

#[test]
fn a_holder_that_is_cut_short_mid_transfer_is_made_up_for() {
    let mut releases = Releases::new();
    let pushed = releases.push_while(&[], |releases| {
        fs::set_permissions(&releases.holder, std::os::unix::fs::PermissionsExt::from_mode(0o600)).unwrap();
        fs::File::options().write(true).open(&releases.holder).unwrap().set_len(2 * MIB as u64).unwrap();
    });
    disk::assert_same(&releases.two, &delivered(&pushed, "production"));
    assert!((2 * MIB..=2 * MIB + 2 * ONE_SPAN).contains(&bytes(&pushed, "repaired")), "{pushed:#}");
}

#[test]
fn a_holder_that_vanishes_mid_transfer_costs_nothing() {
    let mut releases = Releases::new();
    let pushed = releases.push_while(&[], |releases| fs::remove_file(&releases.holder).unwrap());
    disk::assert_same(&releases.two, &delivered(&pushed, "production"));
    assert_eq!(bytes(&pushed, "repaired"), 0);
    assert!(pushed["warnings"][0].as_str().unwrap().contains(&releases.one), "{pushed:#}");
    assert_ne!(releases.dev.status(&releases.one, "production"), "available");
}

#[test]
fn a_holder_that_has_vanished_is_planned_around_and_reported() {
    let releases = Releases::new();
    fs::remove_file(&releases.holder).unwrap();
    let pushed = releases.dev.push(&releases.two);
    disk::assert_same(&releases.two, &delivered(&pushed, "production"));
    assert!(pushed["warnings"][0].as_str().unwrap().contains(&releases.one), "{pushed:#}");
    assert_ne!(releases.dev.status(&releases.one, "production"), "available");
}

#[test]
fn a_staged_image_whose_holder_rots_is_never_built_wrong_and_a_push_mends_it() {
    let releases = Releases::new();
    let two = image_of(&releases.dev.agent(args!["push", releases.two, "--stage"]).json());
    rot(releases.production.library(), &releases.one, 3 * MIB as u64);
    releases.production.agent(["reconstitute", &two]).fails(Kind::Verification).saying("lost its status");
    assert_eq!(releases.dev.status(&two, "production"), "absent");

    let pushed = releases.dev.push(&two);
    disk::assert_same(&releases.two, &delivered(&pushed, "production"));
    assert!(bytes(&pushed, "wire") < SIZE / 2, "{pushed:#}");
}

#[test]
fn staging_on_a_damaged_holder_costs_one_span_and_gives_an_image_that_outlives_it() {
    for rots in [true, false] {
        let mut releases = Releases::new();
        let staged = releases.push_while(&["--stage"], |releases| match rots {
            true => rot(releases.production.library(), &releases.one, 3 * MIB as u64),
            false => disk::patch(&releases.holder, 3 * MIB as u64, b"changed"),
        });
        assert_eq!(staged["sites"]["production"]["status"], "reconstitutable", "{staged:#}");
        assert!((1..=ONE_SPAN).contains(&bytes(&staged, "repaired")), "{staged:#}");
        assert!(bytes(&staged, "wire") < SIZE / 2, "{staged:#}");
        releases.production.agent(["remove", &releases.one]).succeeds();
        assert_builds(&releases.production, &image_of(&staged), &fs::read(&releases.two).unwrap());
    }
}

#[test]
fn a_staged_image_survives_changes_to_its_holder_that_spare_its_spans() {
    let Releases { dev, production, one, lab, tracker, .. } = &Releases::new();
    let half = [disk::noise(1, MIB), disk::blocks([1, 1, 1]), disk::noise(1, BLOCK).repeat(300)].concat();
    let staged = image_of(&dev.push(lab.disk("half.img", &half)));
    // No daemon runs at these sites, so each command has to notice for itself.
    for (name, offset, command) in
        [("touched", None, "remove"), ("written", Some(3), "remove"), ("verified", Some(3), "verify")]
    {
        let site = lab.site(name, &tracker.url());
        let holder = delivered(&site.agent(["pull", one]).json(), name);
        site.agent(["pull", &staged, "--stage"]).succeeds();
        disk::patch(&holder, offset.unwrap_or(0) * MIB as u64, &disk::noise(1, 16));
        let outcome = site.agent([command, one]).run();
        assert_eq!(outcome.status.success(), command == "remove", "{outcome}");
        assert_eq!(Vec::from_iter(audit::held(&site, name).into_keys()), [staged.as_str()]);
        assert_builds(&site, &staged, &half);
    }
    // A daemon sees to it unasked.
    production.agent(["remove", &staged]).succeeds();
    dev.agent(["push", &staged, "--stage"]).succeeds();
    disk::patch(&production.library().join(format!("images/{one}.img")), 3 * MIB as u64, b"changed");
    dev.agent(["status", one, "--wait", "absent", "--at", "production"]).succeeds();
    wait_until("the staged image to be sound", || audit::held(dev, "production").contains_key(&staged));
}

#[test]
fn a_damaged_file_of_the_librarys_own_is_reported_until_it_is_removed() {
    let Releases { production, one, holder, .. } = &Releases::new();
    rot(production.library(), one, 5);
    for _ in 0..2 {
        production.agent(["verify"]).fails(Kind::Verification);
        assert!(holder.exists());
    }
    production.agent(["remove", one]).succeeds();
    audit::assert_in_order(production, "production", &audit::Disks::new());
}

#[test]
fn a_delivered_disk_that_was_written_to_and_added_is_not_replaced_by_its_original() {
    let Releases { dev, production, one, holder, .. } = &Releases::new();
    disk::patch(holder, 0, b"a guest wrote this");
    let (written, image) = (fs::read(holder).unwrap(), production.add(holder));
    dev.push(one);
    assert_builds(production, &image, &written);
}

#[test]
fn a_source_that_rots_is_replaced_by_another() {
    let Releases { tracker, dev, production, one, lab, .. } = &Releases::new();
    let paris = lab.site("paris", &tracker.url());
    let _daemon = paris.daemon().start();
    dev.agent(["push", one, "--to", "paris"]).succeeds();
    // Whichever of the two is asked for these blocks, one of the pulls meets the rot.
    for (name, rotten) in [("first", production), ("second", &paris)] {
        rot(rotten.library(), one, 3 * MIB as u64);
        let pulled = lab.site(name, &tracker.url()).agent(["pull", one]).json();
        disk::assert_holds(&delivered(&pulled, name), &disk::noise(1, SIZE));
        rot(rotten.library(), one, 3 * MIB as u64);
        rotten.agent(["verify"]).succeeds();
    }
}

#[test]
fn a_push_from_a_file_that_rots_fails_and_delivers_nothing() {
    let Releases { dev, production, two, .. } = &Releases::new();
    let image = dev.add(two);
    rot(dev.library(), &image, SIZE as u64 + 5);
    dev.agent(["push", &image]).fails(Kind::Verification).saying("two.img");
    assert_eq!(["production", "dev"].map(|site| production.status(&image, site)), ["absent"; 2]);
}

#[test]
fn a_source_that_changes_during_a_push_fails_it_clearly() {
    for words in ["being read", "being sent"] {
        let Releases { dev, two, production, tracker, lab, .. } = &mut Releases::new();
        let gate = Gate::at(lab, if words == "being read" { "scan.done" } else { "receive.planned" });
        tracker.restart_with(|tracker| gate.arm(tracker));
        let mut push = gate.arm(dev.agent(args!["push", two])).spawn();
        gate.pass_after(|| disk::patch(two, SIZE as u64 + 5, b"the build goes on"));
        push.wait().failed(Kind::Verification).saying(&format!("two.img changed while it was {words}"));
        assert_eq!(disk::files_under(&production.library().join("images")).len(), 1);

        disk::assert_same(two, &delivered(&dev.push(&*two), "production"));
    }
}

/// Whether a process is waiting for a lock, with `mode` as the kernel names it.
fn awaits_lock(process: u32, mode: &str) -> bool {
    let (locks, waiter) = (fs::read_to_string("/proc/locks").unwrap(), format!("{mode} {process} "));
    locks.lines().any(|lock| lock.contains("->") && lock.contains(&waiter))
}

#[test]
fn a_removal_does_not_lean_on_a_holder_that_left_unknown_to_the_tracker() {
    let lab = lab();
    let tracker = lab.tracker().start();
    let (dev, production) = (lab.site("dev", &tracker.url()), production(&lab, &tracker));
    let release = |own, options: &[&str]| {
        let file = lab.disk(&format!("{own}.img"), &disk::blocks((1..20).chain([own])));
        image_of(&dev.agent(args!["push", file]).args(options).json())
    };
    let (needed, staged, spare) = (release(101, &[]), release(102, &["--stage"]), release(103, &[]));

    let (gate, relay) = (Gate::at(&lab, "remove.begin"), Relay::new(tracker.address(), Link::default()));
    let mut first = gate.arm(production.agent(["remove", &spare, "--tracker", &relay.url()])).spawn();
    let mut second = None;
    gate.pass_after(|| {
        relay.go_down();
        let waiter = second.insert(production.agent(["remove", &needed]).spawn()).id();
        wait_until("the second removal to wait for the lock", || awaits_lock(waiter, "WRITE"));
    });
    first.wait().succeeded();
    second.unwrap().wait().succeeded();
    assert_builds(&production, &staged, &disk::blocks((1..20).chain([102])));
}

#[test]
fn a_file_whose_mode_changes_keeps_its_tags_path_and_outlasts_a_change_while_it_is_read_again() {
    let lab = lab();
    let tracker = lab.tracker().start();
    let (dev, file) = (lab.site("dev", &tracker.url()), lab.disk("web.img", &disk::noise(1, BLOCK)));
    let (image, path) = (dev.add(&file), dev.library().join("tags/web"));
    dev.agent(["tag", "web", &image]).succeeds();
    let set_mode = |mode| fs::set_permissions(&file, PermissionsExt::from_mode(mode)).unwrap();
    set_mode(0o640);
    assert_eq!(dev.status(&image, "dev"), "absent");
    disk::assert_same(&path, &file);

    let gate = Gate::at(&lab, "scan.done");
    let mut verify = gate.arm(dev.agent(["verify"])).spawn();
    gate.pass_after(|| set_mode(0o600));
    verify.wait().failed(Kind::Interrupted).saying("try again");
    dev.push(&image);
    assert_eq!(dev.status(&image, "dev"), "available");

    disk::patch(&file, 0, b"written");
    assert_eq!(dev.status(&image, "dev"), "absent");
    assert!(!path.exists());
}

#[test]
fn a_file_that_is_halfway_through_its_publication_is_not_reported_as_suspect() {
    let lab = lab();
    let (tracker, gate) = (lab.tracker().start(), Gate::at(&lab, "publish.rename.done"));
    let (dev, watcher) = (lab.site("dev", &tracker.url()), lab.site("watcher", &tracker.url()));
    let file = lab.disk("web.img", &disk::noise(1, MIB));
    let mut commands = vec![gate.arm(dev.agent(args!["add", file, "--copy"])).spawn()];
    gate.pass_after(|| {
        let mut beside = dev.agent(["list"]).spawn();
        // It waits for the records, or behind the first command's own report if that is waiting for them.
        wait_until("the other command to wait for a lock, or to end", || {
            ["READ", "WRITE"].iter().any(|mode| awaits_lock(beside.id(), mode)) || !beside.is_running()
        });
        assert_eq!(watcher.agent(["list"]).json()["images"], Value::Array(Vec::new()));
        commands.push(beside);
    });
    commands.iter_mut().for_each(|command| drop(command.wait().succeeded()));
    assert_eq!(watcher.status("web.img", "dev"), "available");
}
