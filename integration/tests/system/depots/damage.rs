//! A depot is trusted with nothing.

use std::{fs, path::Path};

use blockferry_integration::{BLOCK, disk};
use blockferry_model::failure::Kind;

use super::{Scene, release};
use crate::fleet::{bytes, files_in, list, warnings};

type Harm = fn(&Path);

const HARMS: [(Harm, Kind); 5] = [
    (|file| flip(file, file.metadata().unwrap().len() / 2), Kind::Verification),
    (|file| flip(file, 0), Kind::Verification),
    (|file| fs::write(file, &fs::read(file).unwrap()[..20]).unwrap(), Kind::Verification),
    (|file| fs::write(file, "<html>Please log in</html>").unwrap(), Kind::Verification),
    (|file| fs::remove_file(file).unwrap(), Kind::Unreachable),
];

fn flip(file: &Path, offset: u64) {
    disk::patch(file, offset, &[!fs::read(file).unwrap()[offset as usize]]);
}

fn name(file: &Path) -> &str {
    file.file_name().unwrap().to_str().unwrap()
}

#[test]
fn a_harmed_object_is_named_and_another_depot_stands_in() {
    let scene = Scene::new();
    let packed = &scene.entry(&scene.publish(1))["packed"];
    scene.lab.sh("cp -r www mirror");
    let cases = [&packed["packs"][0], &packed["index"]]
        .into_iter()
        .flat_map(|object| HARMS.map(|harm| (object, harm)));
    for (number, (object, (harm, kind))) in cases.enumerate() {
        let (file, site) = (scene.object(object), format!("site-{number}"));
        harm(&file);
        scene.at(&site, "pull web:stable").fails(kind).saying(name(&file));
        assert!(files_in(&scene.site(&site), "images").is_empty() && !scene.link(&site).exists());
        assert!(scene.at("dev", "depot check").fails(kind).text().contains(name(&file)));

        let pulled = scene.at(&site, "pull web:stable").args(["--depot", "mirror"]).json();
        scene.assert_boots(&site, 1);
        assert!(warnings(&pulled).iter().any(|warning| warning.contains(name(&file))), "{pulled:#}");

        scene.at("dev", "depot check --discard").fails(kind);
        scene.publish(1);
        scene.at("dev", "depot check").succeeds();
    }
}

#[test]
fn a_harmed_patch_costs_only_bytes() {
    let scene = Scene::new();
    scene.publish(1);
    let patch = &scene.entry(&scene.publish(2))["patches"][0];
    let cases = [&patch["head"], &patch["bundles"][0]]
        .into_iter()
        .flat_map(|object| HARMS.map(|harm| (object, harm.0)));
    for (number, (object, harm)) in cases.enumerate() {
        let (file, site) = (scene.object(object), format!("site-{number}"));
        let sound = fs::read(&file).unwrap();
        scene.at(&site, "add v1").succeeds();
        harm(&file);
        let pulled = scene.pull(&site, 2);
        assert!(warnings(&pulled).iter().any(|warning| warning.contains(name(&file))), "{pulled:#}");
        fs::write(file, sound).unwrap();
    }
}

#[test]
fn two_depots_with_different_damage_make_up_for_each_other() {
    let scene = Scene::new();
    let pack = scene.object(&scene.entry(&scene.publish(1))["packed"]["packs"][0]);
    scene.lab.sh("cp -r www mirror");
    flip(&pack, 30 * BLOCK as u64);
    flip(&scene.lab.path("mirror/objects").join(name(&pack)), 300 * BLOCK as u64);
    scene.at("paris", "pull web:stable --depot mirror").succeeds();
    scene.assert_boots("paris", 1);
}

/// Every frame of the other pack is sound, so only the seals can tell.
#[test]
fn sound_objects_of_another_image_give_no_disk() {
    let scene = Scene::new();
    let image = scene.publish(1);
    scene.lab.disk("other", &disk::noise(7, release(1).len()));
    let other = scene.at("dev", "publish other").json();
    let (ours, theirs) = (scene.entry(&image), scene.entry(other["image"].as_str().unwrap()));
    for (number, part) in ["packs", "index"].into_iter().enumerate() {
        let (mut forged, site) = (ours.clone(), format!("site-{number}"));
        forged["packed"][part] = theirs["packed"][part].clone();
        fs::write(scene.lab.path(format!("www/images/{image}.json")), forged.to_string()).unwrap();
        scene.at(&site, "pull web:stable").fails(Kind::Verification);
        assert!(files_in(&scene.site(&site), "images").is_empty() && !scene.link(&site).exists());
    }
}

#[test]
fn a_holder_that_has_changed_or_rotted_costs_only_bytes() {
    let scene = Scene::new();
    scene.publish(1);
    scene.pull("paris", 1);
    scene.publish(2);
    let held = fs::canonicalize(scene.link("paris")).unwrap();
    (0..400).step_by(50).for_each(|block| flip(&held, block * BLOCK as u64));
    assert!(bytes(&scene.pull("paris", 2), "wire") > 8 * BLOCK);
}

#[test]
fn a_file_that_has_changed_since_it_was_added_is_not_published() {
    let scene = Scene::new();
    let added = scene.at("dev", &format!("add {} --name web", scene.write(1))).json();
    flip(&scene.lab.path("v1"), 9 * BLOCK as u64);
    let refused =
        scene.at("dev", &format!("publish {}", added["image"].as_str().unwrap())).run().saying("changed");
    assert!(!refused.status.success() && scene.names().is_empty());
}

#[test]
fn a_damaged_document_costs_only_itself_and_stops_a_prune() {
    let scene = Scene::new();
    let first = scene.publish(1);
    scene.publish(2);
    let entry = format!("images/{first}.json");
    fs::write(scene.lab.path("www").join(&entry), "{\"version\": 1, \"se").unwrap();
    scene.pull("paris", 2);
    scene.at("dev", "depot list").succeeds().saying(&entry);
    let checked = scene.at("dev", "depot check --json").fails(Kind::Verification).json();
    assert_eq!(list(&checked["faults"]).len(), 1);
    let before = disk::files_under(&scene.lab.path("www/objects"));
    scene.at("dev", "depot prune --keep 1 --grace 0s").fails(Kind::Verification).saying(&entry);
    assert_eq!(disk::files_under(&scene.lab.path("www/objects")), before);

    fs::write(scene.lab.path("www/tags/web_3astable.json"), "<html>").unwrap();
    scene.at("paris", "pull web:stable").fails(Kind::Verification).saying("a web page");
    scene.assert_boots("paris", 2);
    scene.publish(1);
    scene.at("dev", "depot check").succeeds();
    scene.pull("paris", 1);
}
