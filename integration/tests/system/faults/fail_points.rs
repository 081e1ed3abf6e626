//! A crash, and a failed write, at every step that makes something durable.
//!
//! The steps are not listed here. Each operation runs once with its fail points logged, and then once for each
//! time that it passed one, so a new step is tested as soon as it exists.

use std::{collections::BTreeMap, fs, os::unix::process::ExitStatusExt, path::PathBuf};

use blockferry_integration::{BLOCK, Daemon, Lab, Program, Site, args, disk};
use blockferry_model::failure::Kind;

use super::{
    assert_builds,
    audit::{self, Disks},
    production,
};
use crate::lab;

/// Points that are passed once for each piece of data, or each sync. The first pass stands for the others.
const REPEATED: [&str; 6] =
    ["target.write", "target.sync", "target.sync.done", "copy.write", "export.write", "manifest.write"];
/// Points at which tests do other things than fail.
const NOT_WRITES: [&str; 2] = ["send.blocks", "disk.read"];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Victim {
    Command,
    Tracker,
}

/// All cases of an operation share one, so each also shows that it harms none of the earlier images.
struct World {
    tracker: Daemon,
    dev: Site,
    production: Site,
    disks: Disks,
    seed: u64,
    /// A disk whose uuid is not known until `dev` has scanned it.
    unscanned: Vec<u8>,
    lab: Lab,
}

/// A command, and what must be so once it has run to its end.
struct Case {
    command: Program,
    done: Box<dyn Fn(&World)>,
}

impl World {
    fn new() -> Self {
        let lab = lab();
        let tracker = lab.tracker().start();
        let (dev, production) = (lab.site("dev", &tracker.url()), production(&lab, &tracker));
        dev.agent(["verify"]).succeeds();
        Self { tracker, dev, production, disks: Disks::new(), seed: 0, unscanned: Vec::new(), lab }
    }

    /// Two new disks that share half their blocks.
    fn releases(&mut self) -> [(PathBuf, Vec<u8>); 2] {
        self.seed += 3;
        [1, 2].map(|own| {
            let parts = [self.seed, self.seed + own].map(|seed| disk::noise(seed, 8 * BLOCK));
            let content = parts.join(&[0; BLOCK][..]);
            (self.lab.disk(&format!("{}.img", self.seed + own), &content), content)
        })
    }

    /// The same, held by production, from which `dev` can pull them.
    fn released(&mut self) -> [String; 2] {
        let [(one, first), (two, second)] = self.releases();
        let added = self.production.agent(args!["add", one, two]).json();
        let images = [0, 1].map(|index| super::image_of(&added["images"][index]));
        self.disks.extend(images.clone().into_iter().zip([first, second]));
        images
    }

    /// The same, with the first available at `dev` and the second staged on it.
    fn staged(&mut self) -> [String; 2] {
        let [base, staged] = self.released();
        self.dev.agent(["pull", &base]).succeeds();
        self.dev.agent(["pull", &staged, "--stage"]).succeeds();
        [base, staged]
    }

    /// Runs a command with `faults` armed in the victim. Returns how often each process passed each point.
    fn run(&mut self, command: &Program, victim: Victim, faults: &str) -> BTreeMap<(Victim, String), usize> {
        let armed = |program: Program, who| {
            let program = program.env("FERRY_LOG", "fail_point=trace");
            if who == victim { program.faults(faults) } else { program }
        };
        let mut before = 0;
        if victim == Victim::Tracker {
            self.tracker.restart_with(|tracker| armed(tracker, Victim::Tracker));
            before = self.tracker.log().len();
        }
        let outcome = armed(command.clone().args(["--retry-for", "0s"]), Victim::Command).run();
        let log = if victim == Victim::Tracker {
            self.tracker.log().split_off(before)
        } else {
            outcome.stderr.clone()
        };
        assert!(!log.contains("panicked"), "{log}");
        let crashed = victim == Victim::Command && faults.contains("crash");
        assert!(crashed || outcome.status.signal().is_none(), "{outcome}");
        assert!(faults.contains("return") || outcome.status.success(), "{outcome}");
        let mut passes = BTreeMap::new();
        for point in log.split("passing <").skip(1).filter_map(|rest| Some(rest.split_once('>')?.0)) {
            *passes.entry((victim, point.to_owned())).or_default() += 1;
        }
        if victim == Victim::Tracker {
            self.tracker.restart();
        }
        self.learn_uuid();
        passes
    }

    fn learn_uuid(&mut self) {
        for image in audit::records(self.dev.library()).into_keys() {
            self.disks.entry(image).or_insert_with(|| self.unscanned.clone());
        }
    }

    /// Nothing is wrong or lost straight after the fault, and the same command then finishes the job.
    fn recover(&mut self, case: &Case) {
        for site in [&self.dev, &self.production] {
            audit::assert_no_wrong_file(site.library(), &self.disks);
        }
        let again = case.command.run();
        // A removal that had got far enough finds nothing left to remove.
        if again.status.code() != Some(Kind::NotFound.exit_code().into()) {
            again.succeeded();
        }
        self.learn_uuid();
        (case.done)(self);
    }
}

/// Crashes at every pass of every point, and fails every write. `expected` guards against a log that names none.
fn survives(expected: &[&str], prepare: fn(&mut World) -> Case) {
    let (mut world, mut passes) = (World::new(), BTreeMap::new());
    // Gives the receiver time to sync what it has written at least once.
    let linger = "receive.complete=sleep(200)";
    for victim in [Victim::Command, Victim::Tracker] {
        let case = prepare(&mut world);
        passes.extend(world.run(&case.command, victim, linger));
        (case.done)(&world);
    }
    passes.retain(|(_, point), _| !NOT_WRITES.contains(&&**point));
    for point in expected {
        assert!(passes.keys().any(|(_, passed)| passed == point), "{point} is not among {passes:?}");
    }

    let mut errors = ["enospc", "eio"].into_iter().cycle();
    for ((victim, point), count) in passes {
        let faults = [Some("crash"), if point.ends_with(".done") { None } else { errors.next() }];
        let count = if REPEATED.contains(&&*point) { 1 } else { count };
        for (pass, fault) in
            (0..count).flat_map(|pass| faults.into_iter().flatten().map(move |fault| (pass, fault)))
        {
            let skip = if pass > 0 { format!("{pass}*off->") } else { String::new() };
            let mut armed = format!("{point}={skip}1*return({fault})");
            if point.starts_with("target.sync") {
                armed += &format!(";{linger}");
            }
            // The tracker's own upkeep passes points too, so a count can differ from one run to the next.
            let struck = (0..3).any(|_| {
                println!("{victim:?}: {armed}");
                let case = prepare(&mut world);
                let passed = world.run(&case.command, victim, &armed).remove(&(victim, point.clone()));
                world.recover(&case);
                passed.is_some_and(|passed| passed > pass)
            });
            assert!(struck || victim == Victim::Tracker, "{armed} never struck");
        }
    }
    audit::assert_in_order(&world.dev, "dev", &world.disks);
    audit::assert_in_order(&world.production, "production", &world.disks);
    let unfinished = |path: &PathBuf| path.to_string_lossy().contains("/.ferry-");
    assert_eq!(disk::files_under(&world.lab.path("")).into_iter().find(unfinished), None);
}

fn add(world: &mut World) -> Case {
    let ([(file, content), _], name) = (world.releases(), format!("runner-{}", world.seed));
    let site = world.lab.site(&name, &world.tracker.url());
    Case {
        command: site.agent(args!["add", file]),
        done: Box::new(move |_| {
            let disks = audit::records(site.library()).into_keys().map(|image| (image, content.clone()));
            assert_eq!(audit::assert_agreement(&site, &name, &disks.collect()).len(), 1);
            assert_eq!(audit::leftovers(site.library()), [] as [PathBuf; 0]);
        }),
    }
}

/// Production has the first of two releases, and the second is pushed.
fn push_with(world: &mut World, option: &str, status: &'static str) -> Case {
    let [(base, first), (next, second)] = world.releases();
    world.disks.insert(world.production.add(&base), first);
    world.unscanned = second.clone();
    Case {
        command: world.dev.agent(args!["push", next, option]),
        done: Box::new(move |world| {
            let (image, _) = world.disks.iter().find(|(_, content)| **content == second).unwrap();
            assert_eq!(
                audit::assert_agreement(&world.production, "production", &world.disks)[image]["status"],
                status
            );
            if status != "available" {
                assert_builds(&world.production, image, &second);
            }
        }),
    }
}

fn push(world: &mut World) -> Case {
    push_with(world, "--copy", "available")
}

fn stage(world: &mut World) -> Case {
    let case = push_with(world, "--stage", "reconstitutable");
    // The steps of adding have been tried by the others.
    world.dev.add(&world.lab.path(format!("{}.img", world.seed + 2)));
    case
}

fn reconstitute(world: &mut World) -> Case {
    let [_, image] = world.staged();
    Case {
        command: world.dev.agent(["reconstitute", &image]),
        done: Box::new(move |world| {
            assert_eq!(audit::held(&world.dev, "dev")[&image]["status"], "available")
        }),
    }
}

fn export(world: &mut World) -> Case {
    let ([_, image], output) = (world.staged(), world.lab.disk("exported.img", b"an older export"));
    Case {
        command: world.dev.agent(args!["reconstitute", image, "--output", output, "--force"]),
        done: Box::new(move |world| disk::assert_holds(&output, &world.disks[&image])),
    }
}

fn tag(world: &mut World) -> Case {
    let [old, new] = world.released();
    world.dev.agent(args!["add", world.lab.path(format!("{}.img", world.seed + 2))]).succeeds();
    world.dev.agent(["tag", "web:stable", &old]).succeeds();
    Case {
        command: world.dev.agent(["tag", "web:stable", &new]),
        done: Box::new(move |world| {
            for site in [&world.dev, &world.production] {
                assert!(fs::read(site.library().join("tags/web:stable")).unwrap() == world.disks[&new]);
            }
            // It moved once, however often it was asked to.
            assert_eq!(world.dev.agent(["tag", "web:stable", "--rollback"]).json()["image"], *old);
        }),
    }
}

fn remove_base(world: &mut World) -> Case {
    let [base, staged] = world.staged();
    Case {
        command: world.dev.agent(["remove", &base]),
        done: Box::new(move |world| {
            let held = audit::assert_agreement(&world.dev, "dev", &world.disks);
            assert!(!held.contains_key(&base) && held.contains_key(&staged), "{held:#?}");
            assert_builds(&world.dev, &staged, &world.disks[&staged]);
        }),
    }
}

#[test]
fn adding_survives_a_crash_or_a_failed_write_at_every_step() {
    survives(&["library.create", "manifest.keep", "add.record", "catalog.commit"], add);
}

#[test]
fn a_push_survives_a_crash_or_a_failed_write_at_every_step() {
    survives(&["copy.write", "catalog.commit", "target.write", "publish.rename"], push);
}

#[test]
fn staging_survives_a_crash_or_a_failed_write_at_every_step() {
    survives(&["stage.slots", "stage.recipe", "stage.record"], stage);
}

#[test]
fn reconstituting_survives_a_crash_or_a_failed_write_at_every_step() {
    survives(&["publish.record", "sweep.cluster-image"], reconstitute);
}

#[test]
fn an_export_survives_a_crash_or_a_failed_write_at_every_step() {
    survives(&["export.write", "export.name"], export);
}

#[test]
fn tagging_survives_a_crash_or_a_failed_write_at_every_step() {
    survives(&["catalog.commit", "tag.link"], tag);
}

#[test]
fn removing_a_holder_survives_a_crash_or_a_failed_write_at_every_step() {
    survives(&["rescue.record", "remove.record", "remove.image"], remove_base);
}
