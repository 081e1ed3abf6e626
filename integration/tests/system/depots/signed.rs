//! Releases travel with their images, and a site checks them whatever the depot says.

use std::fs;

use blockferry_model::failure::Kind;

use super::{Scene, read_json};
use crate::fleet::files_in;

fn with_keys() -> Scene {
    let scene = Scene::new();
    scene.lab.sh(r#"
        for key in ci other; do ssh-keygen -q -t ed25519 -N '' -f $key; done
        echo "ci namespaces=\"blockferry:web:*\" $(cat ci.pub)" > trusted
    "#);
    scene
}

#[test]
fn a_site_that_checks_takes_only_what_its_keys_have_signed() {
    let scene = with_keys();
    let pull = |reference: &str| scene.at("paris", &format!("pull {reference} --trust trusted"));
    let first = scene.publish(1);
    for reference in ["web:stable", "v1", &first] {
        pull(reference).fails(Kind::Denied);
    }
    scene.publishing(1).args(["--sign", "other"]).succeeds();
    pull("web:stable").fails(Kind::Denied);
    assert!(files_in(&scene.site("paris"), "images").is_empty());

    scene.publishing(1).args(["--sign", "ci"]).succeeds();
    pull("web:stable").succeeds();
    scene.assert_boots("paris", 1);

    scene.publishing(2).fails(Kind::Usage).saying("--unsigned");
    let second = scene.at("dev", "publish v2").json()["image"].clone();
    let (path, mut tag) = (
        scene.lab.path("www/tags/web_3astable.json"),
        read_json(&scene.lab.path("www/tags/web_3astable.json")),
    );
    tag["image"] = second;
    fs::write(&path, tag.to_string()).unwrap();
    pull("web:stable").fails(Kind::Verification).saying("another tag or image");
    tag["release"].take();
    fs::write(&path, tag.to_string()).unwrap();
    pull("web:stable").fails(Kind::Denied).saying("not signed");
    scene.assert_boots("paris", 1);
}

#[test]
fn a_mirror_cannot_take_a_site_back_or_hold_it_past_the_date() {
    let scene = with_keys();
    scene.publishing(1).args(["--sign", "ci"]).succeeds();
    scene.lab.sh("cp -r www stale");
    scene.publishing(2).args(["--sign", "ci", "--expires", "1d"]).succeeds();
    scene.at("paris", "pull web:stable --trust trusted --depot stale").succeeds();
    scene.assert_boots("paris", 2);
    scene.bare("paris", "pull web:stable --trust trusted --depot stale").fails(Kind::Denied);
    scene.assert_boots("paris", 2);
    scene
        .at("oslo", "pull web:stable --trust trusted")
        .shifted(2 * 24 * 3600)
        .fails(Kind::Denied)
        .saying("expired");

    // Where nothing is checked, the moves' dates still keep an honest mirror that lags from doing harm.
    scene.pull("rome", 2);
    scene.bare("rome", "pull web:stable --depot stale").fails(Kind::Conflict).saying("a later one");
}
