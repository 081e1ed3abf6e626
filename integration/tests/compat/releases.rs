//! Signed releases among programs that know nothing of them.

use std::fs;

use blockferry_integration::{BLOCK, Program, args, disk};
use blockferry_model::failure::Kind;

use crate::mix::{CURRENT, in_every_mix};

#[test]
fn a_site_that_checks_releases_fails_closed_and_one_that_cannot_follows_a_signed_tag() {
    in_every_mix(|fleet| {
        let (dev, key, trusted) = (fleet.runner("dev"), fleet.path("key"), fleet.path("trusted"));
        Program::new("ssh-keygen").args(args!["-q", "-t", "ed25519", "-N", "", "-f", key]).succeeds();
        fs::write(&trusted, format!("ci {}", fs::read_to_string(fleet.path("key.pub")).unwrap())).unwrap();
        let file = fleet.disk("web", &disk::noise(1, BLOCK));
        let push = |to| dev.agent(args!["push", file, "--to", to, "--tag", "web:stable"]);
        let keeps_releases = fleet.versions.tracker == CURRENT;

        if fleet.versions.site == CURRENT {
            let (wary, _daemon) = fleet.site_with("wary", &["--trust", trusted.to_str().unwrap()]);
            push("wary").fails(Kind::Denied).saying(if keeps_releases {
                "no release names"
            } else {
                "upgrade the tracker"
            });
            assert!(disk::files_under(&wary.library().join("images")).is_empty());
            wary.add(&file);
            dev.agent(["tag", "web:stable", "web"]).succeeds();
            wary.agent(["list"]).succeeds();
            assert!(!wary.library().join("tags/web:stable").exists());
        }
        if fleet.versions.runner == CURRENT {
            let signed = push("paris").args(args!["--sign", key]).run();
            if keeps_releases {
                signed.succeeded();
                disk::assert_same(&file, &fleet.paris.library().join("tags/web:stable"));
            } else {
                signed.failed(Kind::Other).saying("lacks the feature releases");
            }
        }
    });
}
