//! Holds a library's files, its records and the catalog against each other, with none of the product's code.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::{Path, PathBuf},
    time::Instant,
};

use blockferry_integration::{PATIENCE, Site, disk, wait_until};
use serde_json::Value;

use super::{assert_builds, image_of};

/// What each image that a test has made must hold, by uuid.
pub(super) type Disks = BTreeMap<String, Vec<u8>>;

pub(super) fn records(library: &Path) -> BTreeMap<String, Value> {
    let record = |path: PathBuf| {
        let image = path.file_name()?.to_str()?.strip_suffix(".json")?.to_owned();
        Some((image, serde_json::from_slice(&fs::read(&path).ok()?).unwrap()))
    };
    disk::files_under(&library.join("records")).into_iter().filter_map(record).collect()
}

/// The images that the catalog says a site holds, each with its presence there.
pub(super) fn held(site: &Site, name: &str) -> BTreeMap<String, Value> {
    let list = site.agent(["list"]).json();
    let images = list["images"].as_array().unwrap().iter();
    let presences = images.map(|image| (image_of(image), image["sites"][name].clone()));
    presences.filter(|(_, at)| at["status"] == "available" || at["staged"] == true).collect()
}

/// Whatever has an image's name in the library is that image, whole.
#[track_caller]
pub(super) fn assert_no_wrong_file(library: &Path, disks: &Disks) {
    for path in disk::files_under(&library.join("images")) {
        let image = path.file_name().and_then(|name| name.to_str()?.strip_suffix(".img"));
        if let (Some(image), Ok(found)) = (image, fs::read(&path)) {
            assert!(found == disks[image], "{} is wrong", path.display());
        }
    }
}

/// The catalog says of a site just what its records do, and every file that it names is right.
#[track_caller]
pub(super) fn assert_agreement(site: &Site, name: &str, disks: &Disks) -> BTreeMap<String, Value> {
    let (held, recorded) = (held(site, name), records(site.library()));
    assert_eq!(Vec::from_iter(held.keys()), Vec::from_iter(recorded.keys()), "the catalog and {name} differ");
    for (image, presence) in &held {
        if let Some(path) = presence["path"].as_str() {
            disk::assert_holds(Path::new(path), &disks[image]);
        }
    }
    held
}

/// The same, and every staged image can be built, nothing is left over, and the catalog is sound.
#[track_caller]
pub(super) fn assert_in_order(site: &Site, name: &str, disks: &Disks) {
    for (image, presence) in assert_agreement(site, name, disks) {
        if presence["staged"] == true {
            assert_builds(site, &image, &disks[&image]);
        }
    }
    assert_nothing_left_over(site);
    site.tracker(["check"]).succeeds();
}

/// A sweep gives way to whatever is opening or removing holders, so this may need more than one.
#[track_caller]
pub(super) fn assert_nothing_left_over(site: &Site) {
    let began = Instant::now();
    wait_until("a sweep", || {
        site.agent(["verify"]).succeeds();
        let left = leftovers(site.library());
        assert!(left.is_empty() || began.elapsed() < PATIENCE / 4, "left over: {left:#?}");
        left.is_empty()
    });
}

/// The files of a library that no record accounts for.
pub(super) fn leftovers(library: &Path) -> Vec<PathBuf> {
    let mut named = BTreeSet::from(["library.json", "origins.json"].map(str::to_owned));
    let patches = disk::files_under(library)
        .into_iter()
        .filter_map(|path| Some(path.strip_prefix(library).ok()?.to_str()?.to_owned()));
    let patches = Vec::from_iter(patches.filter(|name| name.starts_with("patches/")));
    for (image, record) in records(library) {
        named.extend([format!("records/{image}.json"), format!("manifests/{image}")]);
        named.extend(patches.iter().filter(|name| name.contains(&image)).cloned());
        let (files, staging) = (record["files"].as_array().unwrap(), &record["staging"]);
        named.extend(files.iter().map(|file| file["path"].as_str().unwrap().to_owned()));
        named.extend(staging["recipe"].as_str().map(|recipe| format!("recipes/{recipe}")));
        let needs = staging["needs"].as_array().into_iter().flatten();
        named.extend(needs.filter_map(|file| Some(format!("clusters/{}", file["cluster-image"].as_str()?))));
    }
    let entries = |folder| fs::read_dir(library.join(folder)).unwrap().map(|entry| entry.unwrap().path());
    let mut left = disk::files_under(library);
    left.retain(|path| {
        let inside = path.strip_prefix(library).unwrap();
        !inside.starts_with("locks") && !named.contains(inside.to_str().unwrap())
    });
    left.extend(entries("incoming"));
    let unfinished = |link: &Path| link.file_name().unwrap().as_encoded_bytes().starts_with(b".");
    left.extend(entries("tags").filter(|link| !link.exists() || unfinished(link)));
    left
}
