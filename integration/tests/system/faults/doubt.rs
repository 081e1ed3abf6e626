//! A check that could not be made takes nothing away, and one that fails deletes nothing.

use std::{
    fs,
    os::unix::fs::{PermissionsExt, symlink},
    path::{Path, PathBuf},
};

use blockferry_integration::{BLOCK, MIB, Outcome, Program, Site, args, delivered, disk, wait_until};
use blockferry_model::failure::Kind;

use super::{assert_builds, audit, bytes, image_of};
use crate::fleet::{Fleet, agent, files_in, list, strings};

const EIO: &str = "disk.read=return(eio)";

/// `dev` has an image that is staged on a user's file, and no other site has it any more.
struct Staged {
    fleet: Fleet,
    image: String,
    base: String,
    content: Vec<u8>,
}

impl Staged {
    fn new() -> Self {
        let (fleet, content) = (Fleet::new(), disk::blocks(1..300));
        fs::create_dir(fleet.lab.path("store")).unwrap();
        let (base, ci) = (fleet.build("store/base", &disk::blocks(1..200)), fleet.site("ci"));
        let image = image_of(&ci.push(fleet.lab.disk("web", &content)));
        agent(&fleet.dev, "pull web --stage").succeeds();
        [&ci, &fleet.production].iter().for_each(|site| drop(site.agent(["remove", &image]).succeeds()));
        Self { fleet, image, base, content }
    }

    fn verdict(&self, verified: &Outcome) -> String {
        let rows = verified.json();
        let row = list(&rows["images"]).iter().find(|row| row["image"] == *self.image).unwrap();
        row["verdict"].as_str().unwrap().into()
    }

    #[track_caller]
    fn assert_whole(&self) {
        assert_eq!(self.verdict(&agent(&self.fleet.dev, "verify --json").succeeds()), "matches");
        assert_builds(&self.fleet.dev, &self.image, &self.content);
    }

    fn only(&self, folder: &str) -> PathBuf {
        files_in(&self.fleet.dev, folder).remove(0)
    }
}

/// Runs `meanwhile` with a file or a directory out of the way.
fn without(path: &Path, meanwhile: impl FnOnce()) {
    let away = path.with_file_name("away");
    fs::rename(path, &away).unwrap();
    meanwhile();
    fs::remove_dir(path).or_else(|_| fs::remove_file(path)).ok();
    fs::rename(away, path).unwrap();
}

#[test]
fn a_staged_image_outlasts_a_check_whose_reads_fail() {
    let staged = Staged::new();
    let verified = agent(&staged.fleet.dev, "verify --json").faults(EIO).fails(Kind::Other);
    assert_eq!(staged.verdict(&verified.saying("nothing was taken away")), "unknown");
    assert_eq!(staged.fleet.dev.status(&staged.base, "dev"), "available");
    for command in ["reconstitute web", "reconstitute web --output -"] {
        agent(&staged.fleet.dev, command).faults(EIO).fails(Kind::Other).saying("Input/output error");
    }
    assert_eq!(staged.fleet.dev.status(&staged.image, "dev"), "reconstitutable");
    staged.assert_whole();
}

#[test]
fn a_staged_image_outlasts_the_absence_of_anything_that_it_is_made_of() {
    let staged = Staged::new();
    let (dev, store) = (&staged.fleet.dev, staged.fleet.lab.path("store"));
    let in_doubt = |kind| assert_eq!(staged.verdict(&agent(dev, "verify --json").fails(kind)), "unknown");
    without(&store, || {
        in_doubt(Kind::Unreachable);
        // As a mount point is while nothing is mounted.
        fs::create_dir(&store).unwrap();
        in_doubt(Kind::Unreachable);
        agent(dev, "remove base").fails(Kind::Conflict).saying("is staged on it");
    });
    without(&store.join("base"), || in_doubt(Kind::Verification));
    for folder in ["recipes", "clusters"] {
        without(&staged.only(folder), || in_doubt(Kind::Unreachable));
    }
    let recipe = staged.only("recipes");
    without(&recipe, || {
        fs::write(&recipe, "damaged").unwrap();
        in_doubt(Kind::Verification);
    });
    assert_eq!(dev.status(&staged.image, "dev"), "reconstitutable");
    staged.assert_whole();
}

#[test]
fn verify_writes_the_lost_manifests_of_a_staged_image_and_of_its_base_again() {
    let staged = Staged::new();
    let damages: [fn(&Path); 2] =
        [|path| fs::remove_file(path).unwrap(), |path| disk::patch(path, 100, b"rot")];
    for damage in damages {
        files_in(&staged.fleet.dev, "manifests").iter().for_each(|manifest| damage(manifest));
        staged.assert_whole();
    }
}

#[test]
fn a_staged_image_that_differs_is_set_aside_and_returns_with_its_base() {
    let staged = Staged::new();
    let (dev, base) = (&staged.fleet.dev, staged.fleet.lab.path("store/base"));
    let blocks = fs::read(staged.only("clusters")).unwrap();
    disk::patch(&base, 9000, b"changed");
    assert_eq!(staged.verdict(&agent(dev, "verify --json").fails(Kind::Verification)), "differs");
    assert_eq!(dev.status(&staged.image, "dev"), "absent");
    assert!(fs::read(staged.only("clusters")).unwrap() == blocks);

    staged.fleet.build("store/base", &disk::blocks(1..200));
    staged.assert_whole();
}

#[test]
fn staging_again_mends_an_image_whose_recipe_is_damaged() {
    let fleet = Fleet::new();
    let (content, push) = (disk::blocks(1..50), agent(&fleet.dev, "push web --stage"));
    let image = fleet.build("web", &content);
    push.succeeds();
    fs::write(&files_in(&fleet.production, "recipes")[0], "damaged").unwrap();
    push.succeeds();
    assert_builds(&fleet.production, &image, &content);
}

#[test]
fn a_file_that_cannot_be_copied_out_of_is_not_removed_from_under_a_staged_image() {
    let staged = Staged::new();
    let dev = &staged.fleet.dev;
    disk::patch(&staged.fleet.lab.path("store/base"), 199 * BLOCK as u64, b"longer");
    agent(dev, "verify base").faults("rescue.record=return(eio)").fails(Kind::Verification);
    agent(dev, "remove base").faults(EIO).fails(Kind::Conflict).saying("cannot be copied out");
    agent(dev, "remove base").succeeds();
    staged.assert_whole();
}

fn tagged_at(site: &Site) -> PathBuf {
    site.library().join("tags/web")
}

#[test]
fn a_tag_keeps_its_path_while_the_images_are_out_of_sight() {
    let (fleet, content) = (Fleet::new(), disk::blocks(1..50));
    let (image, site) = (fleet.release("web.img", &content), fleet.site("paris"));
    fleet.dev.agent(["tag", "web", &image]).succeeds();
    let (old, images) = (fleet.release("old.img", &disk::blocks([77])), site.library().join("images"));
    [&image, &old].iter().for_each(|image| drop(site.agent(["pull", image]).succeeds()));
    let faults: [fn(&Path); 3] =
        [|_| (), |at| fs::create_dir(at).unwrap(), |at| symlink("images", at).unwrap()];
    for fault in faults {
        without(&images, || {
            fault(&images);
            assert_eq!(site.status(&image, "paris"), "absent");
            assert!(!agent(&site, "verify").run().saying("could not be checked").status.success());
            assert!(list(&agent(&site, "prune --keep 0").json()["removed"]).is_empty());
        });
        disk::assert_holds(&tagged_at(&site), &content);
    }
    assert_eq!(audit::held(&site, "paris").len(), 2);

    fs::remove_file(images.join(format!("{image}.img"))).unwrap();
    agent(&site, "list").succeeds().saying("tags/web is removed");
}

#[test]
fn reads_that_fail_during_a_push_cost_the_holder_neither_its_status_nor_its_tag() {
    let (mut fleet, old) = (Fleet::new(), disk::noise(1, MIB));
    let image = fleet.release("old.img", &old);
    fleet.dev.agent(["tag", "web", &image]).succeeds();
    for (seed, faults) in [(2, "disk.read=1*return(eio)"), (3, EIO)] {
        fleet.tracker.restart_with(|tracker| tracker.faults(faults));
        let new = [old.clone(), disk::noise(seed, BLOCK)].concat();
        let pushed = fleet.dev.push(fleet.lab.disk("new.img", &new));
        disk::assert_holds(&delivered(&pushed, "production"), &new);
        assert!(faults != EIO || bytes(&pushed, "repaired") >= MIB, "{pushed:#}");
        assert_eq!(fleet.dev.status(&image, "production"), "available");
        disk::assert_holds(&tagged_at(&fleet.production), &old);
        fleet.production.agent(["remove", &image_of(&pushed)]).succeeds();
    }
}

#[test]
fn a_record_that_cannot_be_read_costs_its_image_for_the_time_and_nothing_else() {
    let mut fleet = Fleet::new();
    let (content, production) = (disk::blocks(1..80), fleet.production.clone());
    let [base, tagged] = [("base", 1..50), ("tagged", 100..150)]
        .map(|(name, labels)| fleet.release(name, &disk::blocks(labels)));
    let staged = fleet.build("staged", &content);
    agent(&fleet.dev, "push staged --stage").succeeds();
    agent(&fleet.dev, "tag web tagged").succeeds();
    let records = [&staged, &tagged].map(|image| production.library().join(format!("records/{image}.json")));
    let sound = records.clone().map(|record| fs::read(record).unwrap());
    fleet.tracker.terminate();
    records.iter().for_each(|record| fs::write(record, "{").unwrap());

    fleet.tracker.restart();
    let next = fleet.release("next", &disk::blocks(40..120));
    assert_eq!(Vec::from_iter(audit::held(&production, "production").keys()).len(), 2);
    let pruned = agent(&production, "prune --keep 0").json();
    assert_eq!(strings(&pruned["removed"]), [next].into());
    assert!(pruned["spared"][&base].is_string(), "{pruned:#}");
    agent(&production, "verify").fails(Kind::Verification).saying("could not be checked");
    disk::assert_holds(&tagged_at(&production), &disk::blocks(100..150));

    records.iter().zip(sound).for_each(|(record, sound)| fs::write(record, sound).unwrap());
    wait_until("all three to be back", || audit::held(&production, "production").len() == 3);
    assert_builds(&production, &staged, &content);
}

/// Adds an overlay on an image that `paris` has pulled, and returns its uuid and the image's file.
fn overlay_at(fleet: &Fleet, paris: &Site) -> (String, PathBuf) {
    fleet.release("base", &disk::blocks(1..50));
    let base = delivered(&agent(paris, "pull base").json(), "paris");
    let make = r#"qemu-img create -f qcow2 -b "$0" -F raw over; qemu-io -c 'write 0 4k' over"#;
    Program::new("sh").args(args!["-ec", make, base]).in_directory(fleet.lab.path("")).succeeds();
    (image_of(&paris.agent(args!["add", "over", "--allow-backing", paris.library()]).json()), base)
}

#[test]
fn the_backing_file_of_an_overlay_whose_record_cannot_be_read_is_spared() {
    let fleet = Fleet::new();
    let paris = fleet.site("paris");
    let (overlay, base) = overlay_at(&fleet, &paris);
    fs::write(paris.library().join(format!("records/{overlay}.json")), "{").unwrap();
    agent(&paris, "remove base").fails(Kind::Conflict).saying("whose record cannot be read");
    assert!(base.exists());
}

#[test]
fn an_overlay_keeps_its_tags_path_when_its_backing_file_is_touched_but_not_when_it_is_written() {
    let fleet = Fleet::new();
    let paris = fleet.site("paris");
    let (overlay, base) = overlay_at(&fleet, &paris);
    paris.agent(["tag", "web", &overlay]).succeeds();
    fs::set_permissions(&base, PermissionsExt::from_mode(0o600)).unwrap();
    assert!(paris.status(&overlay, "paris") == "absent" && tagged_at(&paris).exists());
    disk::patch(&base, 9000, b"written");
    assert!(paris.status(&overlay, "paris") == "absent" && !tagged_at(&paris).exists());
}
