//! What an earlier version published still opens, by our reader and by one that follows `docs/depot-format.md`.
//!
//! An archive `integration/fixtures/depot-*` of a release is never changed. A version that changes the format adds its own:
//!
//! ```text
//! KEEP_FIXTURE=$PWD/integration/fixtures/depot-2.tar.gz cargo test --workspace --test system depots::format::this_version
//! ```

use std::{
    fs,
    path::{Path, PathBuf},
};

use blockferry_integration::{BLOCK, Program, args, delivered, disk};
use blockferry_model::failure::Kind;
use serde_json::Value;
use sha1::{Digest, Sha1};

use super::{Scene, read_json};
use crate::fleet::{bytes, image_of, list, warnings};

/// They have holes, repeats, a short last block, and blocks in several frames and packs.
fn releases() -> [Vec<u8>; 2] {
    let (program, shared) = (disk::noise(1, 6 * BLOCK), disk::text(2, 70 * BLOCK));
    let disk = |program: &[u8], labels: &[u64]| {
        [program, &disk::blocks(labels.iter().copied()), &shared, &disk::text(3, 512)].concat()
    };
    [disk(&program, &[0, 0, 4, 4, 4]), disk(&disk::edited(1, &program), &[0, 4, 0, 0, 0, 4])]
}

fn write_depot(scene: &Scene) {
    scene.lab.sh("ssh-keygen -q -t ed25519 -N '' -C '' -f ci; mkdir www; echo ci $(cat ci.pub) >www/trusted");
    for (number, content) in (1..).zip(releases()) {
        scene.lab.disk(&format!("web-{number}"), &content);
        scene
            .at("dev", &format!("publish web-{number} --tag web:stable --label commit=abc{number} --sign ci"))
            .env("USER", "ci")
            .succeeds();
    }
    scene.at("vault", "add web-1").succeeds();
    scene.bare("vault", "depot holdings www/vault.holdings").succeeds();
    scene.at("dev", "depot prune").succeeds();
}

fn assert_usable(scene: &Scene) {
    let ([one, two], listed) = (releases(), scene.at("paris", "depot list").json());
    assert_eq!(list(&listed["tags"]["web:stable"]["history"]).len(), 2);
    assert_eq!(listed["images"][1]["labels"]["commit"], "abc2");
    scene.at("paris", "depot check").succeeds();
    assert!(read_as_documented(scene, "web_3astable") == two);

    disk::assert_holds(&delivered(&scene.at("paris", "pull web-1").json(), "paris"), &one);
    let patched = scene.at("paris", "pull web:stable --trust www/trusted").json();
    disk::assert_holds(&scene.link("paris"), &two);
    assert!(bytes(&patched, "wire") < BLOCK && warnings(&patched).is_empty(), "{patched:#}");

    scene.lab.disk("next", &[&two[..82 * BLOCK], &disk::blocks([9, 10])].concat());
    let published = scene.at("runner", "publish next --tag web:stable --unsigned").json();
    assert_eq!((bytes(&published, "missing"), list(&published["patches"]).len()), (2 * BLOCK, 2));
    let carried = scene.bare("runner", "publish next --depot drive --for www/vault.holdings").json();
    assert_eq!(bytes(&carried, "missing"), 8 * BLOCK);
    assert_eq!(list(&scene.at("runner", "depot prune --keep 1").json()["removed"]).len(), 2);
}

/// Shares no code with the product.
fn read_as_documented(scene: &Scene, tag: &str) -> Vec<u8> {
    let number = |value: &Value| value.as_u64().unwrap() as usize;
    let unzstd = |bytes: &[u8]| {
        fs::write(scene.lab.path("frame.zst"), bytes).unwrap();
        Program::new("zstd").args(args!["-dc", scene.lab.path("frame.zst")]).succeeds().stdout
    };
    let object = |reference: &Value| {
        let path = scene.object(reference);
        assert_eq!(Program::new("sha256sum").args([&path]).succeeds().text()[..64], reference["sha256"]);
        fs::read(path).unwrap()
    };
    let entry = scene.entry(&image_of(&read_json(&scene.lab.path(format!("www/tags/{tag}.json")))));
    let mut blocks = Vec::new();
    for pack in list(&entry["packed"]["packs"]) {
        let (bytes, count, first) = (object(pack), number(&pack["blocks"]), blocks.len());
        let (lengths, rest) = bytes
            .strip_prefix(b"BFERRYPK\x01\0\0\0")
            .unwrap()
            .split_at(4 * count.div_ceil(number(&pack["frame_blocks"])));
        let (hints, rest) = rest.split_at(6 * count);
        let (digests, mut frames) = rest.split_at(16 * count);
        for &length in lengths.as_chunks().0 {
            blocks.extend(unzstd(frames.split_off(..u32::from_le_bytes(length) as usize).unwrap()));
        }
        for ((block, hint), digest) in
            blocks[first..].chunks(BLOCK).zip(hints.chunks(6)).zip(digests.chunks(16))
        {
            let as_in_the_image = [BLOCK, number(&entry["size"]) % BLOCK].map(|length| &block[..length]);
            assert!(as_in_the_image.iter().any(|block| Sha1::digest(block).starts_with(hint)));
            assert!(blake3::hash(block).as_bytes().starts_with(digest));
        }
    }
    let index: Value = serde_json::from_slice(&unzstd(&object(&entry["packed"]["index"]))).unwrap();
    let mut image = Vec::new();
    for run in list(&index["runs"]) {
        image.resize(image.len() + number(&run[0]) * BLOCK, 0);
        for step in 0..number(&run[1]) {
            let id = number(&run[2]) + if run[3] == true { 0 } else { step };
            image.extend(&blocks[id * BLOCK..][..BLOCK]);
        }
    }
    image.resize(number(&entry["size"]), 0);
    image
}

#[test]
fn what_every_earlier_version_published_still_works() {
    for archive in crate::fixtures("depot-") {
        let scene = Scene::new();
        Program::new("tar")
            .args(args!["-xzf", archive, "--no-same-owner", "-C", scene.lab.path("")])
            .succeeds();
        assert_usable(&scene);
    }
}

#[test]
fn this_version_publishes_what_the_page_describes() {
    let scene = Scene::new();
    write_depot(&scene);
    let archive = std::env::var_os("KEEP_FIXTURE").map_or(scene.lab.path("depot.tar.gz"), PathBuf::from);
    Program::new("tar")
        .args(args!["-czf", archive, "--numeric-owner", "-C", scene.lab.path(""), "www"])
        .succeeds();
    assert_usable(&scene);
}

#[test]
fn a_document_of_a_later_format_is_refused_untouched() {
    let scene = Scene::new();
    scene.publish(1);
    let entry = format!("images/{}.json", scene.publish(2));
    scene.at("dev", "depot prune").succeeds();
    let (publish, prune) = ("publish v2 --tag web:stable", "depot prune --keep 1 --grace 0s");
    let cases: [(&str, &[&str]); 5] = [
        ("depot.json", &[publish, prune, "depot list"]),
        ("pruning.json", &[publish, prune]),
        ("tags/web_3astable.json", &[publish, prune, "pull web:stable"]),
        ("history/web_3astable.json", &[publish, prune]),
        (&entry, &[publish, prune, "pull web:stable"]),
    ];
    let contents = |directory: &Path| {
        Vec::from_iter(disk::files_under(directory).into_iter().map(|file| (fs::read(&file).unwrap(), file)))
    };
    for (document, lines) in cases {
        let (depot, path) = (scene.lab.path("www"), scene.lab.path("www").join(document));
        let old = fs::read(&path).unwrap();
        fs::write(&path, r#"{"version": 2, "of": "another shape"}"#).unwrap();
        let before = contents(&depot);
        for line in lines {
            scene
                .at(if line.starts_with("pull") { "paris" } else { "ci" }, line)
                .fails(Kind::Other)
                .saying("has format 2")
                .saying("upgrade Blockferry");
            assert!(contents(&depot) == before, "`{line}` changed a depot with a later {document}");
        }
        fs::write(path, old).unwrap();
    }
}
