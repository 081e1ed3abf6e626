//! What earlier versions wrote still opens, and what later ones write is refused untouched.
//!
//! Each archive `integration/fixtures/format-*` is a tracker's data directory as one version left it. One of a
//! release is never changed or removed. A version that changes a stored format adds its own:
//!
//! ```text
//! KEEP_FIXTURE=$PWD/integration/fixtures/format-3.tar.gz cargo test --workspace --test system this_version
//! ```

mod upgrades;

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
};

use blockferry_integration::{BLOCK, Lab, Program, args, delivered, disk, wait_until};
use blockferry_model::failure::Kind;
use serde_json::json;

use super::{assert_builds, audit, bytes, image_of, production, rows::Rows};
use crate::lab;

/// Between them they have holes, repeats, a short last block, shared blocks and blocks of their own.
fn releases() -> [(&'static str, Vec<u8>); 4] {
    let disk =
        |labels: &[u64], seed| [disk::blocks(labels.iter().copied()), disk::text(seed, BLOCK + 100)].concat();
    [
        ("web-1", disk(&[1, 2, 3, 0, 0, 4, 4, 4], 1)),
        ("web-2", disk(&[1, 2, 5, 0, 3, 4], 2)),
        ("staged", disk(&[0, 1, 2, 6, 6, 7], 3)),
        ("elsewhere", disk(&[1, 8], 4)),
    ]
}

/// Leaves the lab's `tracker` directory with something in every kind of file and row.
fn write_data(lab: &Lab) {
    let mut tracker = lab.tracker().start();
    let dev = lab.site("dev", &tracker.url()).with_env("USER", "ci");
    let options: [&[&str]; 4] = [
        &["push", "--tag", "web:stable"],
        &["push", "--tag", "web:stable", "--label", "commit=abc123"],
        &["push", "--stage"],
        &["add"],
    ];
    for ((name, content), options) in releases().iter().zip(options) {
        dev.agent(options).args([lab.disk(name, content)]).succeeds();
    }
    production(lab, &tracker).agent(["pin", "web-1"]).succeeds();
    tracker.terminate().succeeded();
}

/// Starts from the lab's `tracker` directory, and uses all that [`write_data`] put there.
fn assert_usable(lab: &Lab) {
    assert_usable_with(lab, "");
}

/// The same, with the catalog in the database `store` unless that is empty.
fn assert_usable_with(lab: &Lab, store: &str) {
    let offline =
        lab.tracker_command(args!["check", "--data", lab.path("tracker")]).env("FERRY_STORE", store).json();
    assert_eq!(offline["rows"]["images"], 4, "{offline:#}");
    let tracker = lab.tracker().env("FERRY_STORE", store).start();
    let (production, laptop) = (production(lab, &tracker), lab.site("laptop", &tracker.url()));
    // Adding the same bytes shows that they still have the uuid that they had.
    let images = releases().map(|(name, content)| {
        let image = image_of(&laptop.agent(["status", name]).json());
        assert_eq!(laptop.add(&lab.disk(&format!("{name}.again"), &content)), image);
        (image, content)
    });
    let (disks, [one, two, staged, elsewhere]) =
        (audit::Disks::from(images.clone()), images.map(|pair| pair.0));
    wait_until("the moved files to be read", || audit::held(&production, "production").len() == 3);
    assert_builds(&production, &staged, &disks[&staged]);
    assert_eq!(laptop.agent(["status", "web:stable"]).json()["labels"], json!({"commit": "abc123"}));
    production.agent(["remove", &one]).fails(Kind::Conflict).saying("pinned");
    disk::assert_holds(&production.library().join("tags/web:stable"), &disks[&two]);
    assert_eq!(laptop.agent(["tag", "web:stable", "--rollback"]).json()["image"], *one);

    // Only the stored fingerprints can tell that one of these four blocks is there already.
    let pushed = laptop.push(&elsewhere);
    assert_eq!(bytes(&pushed, "missing"), 2 * BLOCK + 100);
    disk::assert_holds(&delivered(&pushed, "production"), &disks[&elsewhere]);
    audit::assert_in_order(&production, "production", &disks);
}

#[test]
fn what_every_earlier_version_wrote_still_works() {
    for archive in crate::fixtures("format-") {
        let lab = lab();
        Program::new("tar").args(args!["-xzf", archive, "--no-same-owner", "-C", lab.path("")]).succeeds();
        assert_usable(&lab);
    }
}

#[test]
fn what_this_version_writes_works_from_a_copy() {
    let (writer, reader) = (lab(), lab());
    write_data(&writer);
    let archive = std::env::var_os("KEEP_FIXTURE").map_or(writer.path("data.tar.gz"), PathBuf::from);
    // RocksDB's diagnostic log describes the machine.
    let options = ["--sparse", "--numeric-owner", "--exclude=LOG*", "--exclude=address", "tracker"];
    Program::new("tar").args(args!["-czf", archive, "-C", writer.path("")]).args(options).succeeds();
    Program::new("tar").args(args!["-xzf", archive, "-C", reader.path("")]).succeeds();
    drop(writer);
    assert_usable(&reader);
}

fn contents(directory: &Path) -> BTreeMap<PathBuf, Vec<u8>> {
    disk::files_under(directory).into_iter().map(|path| (path.clone(), fs::read(path).unwrap())).collect()
}

#[track_caller]
fn assert_refused(commands: &[Program], directory: &Path, format: u8) {
    let before = contents(directory);
    for command in commands {
        command.fails(Kind::Other).saying(&format!("has format {format}")).saying("upgrade Blockferry");
        assert!(contents(directory) == before, "`{command}` changed {}", directory.display());
    }
}

#[test]
fn a_newer_catalog_is_refused_untouched() {
    let lab = lab();
    write_data(&lab);
    let data = lab.path("tracker");
    Rows::of(&data).put(b"\0format", &[3]);
    let backup = lab.tracker_command(args!["backup", lab.path("backup"), "--data", data]);
    assert_refused(
        &[lab.tracker().program(), lab.tracker_command(args!["check", "--data", data]), backup],
        &data,
        3,
    );
}

#[test]
fn each_newer_file_of_a_library_is_refused_untouched() {
    let lab = lab();
    write_data(&lab);
    let (library, tracker) =
        (lab.path("tracker/library"), lab.tracker_in(lab.path("another")).args(["--site", "hq"]).start());
    let site = lab.site_in(library.clone(), "production", &tracker.url());
    site.agent(["list"]).succeeds();
    let records = audit::records(&library);
    let (staged, record) = records.iter().find(|(_, record)| !record["staging"].is_null()).unwrap();
    let available = records.keys().find(|image| *image != staged).unwrap();

    let json: fn(Vec<u8>) -> Vec<u8> = |_| br#"{"version": 2, "of": "another shape"}"#.into();
    let manifest: fn(Vec<u8>) -> Vec<u8> = |old| [&old[..8], &2_u32.to_le_bytes(), &old[12..]].concat();
    let packed: fn(Vec<u8>) -> Vec<u8> = |_| [&[2][..], blake3::hash(&[2]).as_bytes()].concat();
    for (file, newer, image) in [
        ("library.json".into(), json, available),
        (format!("records/{available}.json"), json, available),
        (format!("manifests/{available}"), manifest, available),
        (format!("recipes/{}", record["staging"]["recipe"].as_str().unwrap()), packed, staged),
    ] {
        let (path, old) = (library.join(&file), fs::read(library.join(&file)).unwrap());
        fs::write(&path, newer(old.clone())).unwrap();
        let commands = [site.agent(["verify", image]), site.agent(["reconstitute", image, "--output", "-"])];
        assert_refused(&commands, &library, 2);
        fs::write(&path, old).unwrap();
    }
    site.agent(["verify"]).succeeds();
}
