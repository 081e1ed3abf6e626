//! `tracker place` and `agent push --to best`.

use blockferry_integration::{delivered, disk, wait_until};
use blockferry_model::failure::Kind;
use serde_json::Value;

use super::{
    list,
    naive::{distinct_bytes, family},
};
use crate::lab;

fn names(sites: &Value) -> Vec<&str> {
    list(sites).iter().map(|site| site["site"].as_str().unwrap()).collect()
}

#[test]
fn sites_rank_by_the_bytes_that_a_push_then_finds_missing() {
    let lab = lab();
    let tracker = lab.tracker().start();
    let dev = lab.site("dev", &tracker.url());
    let disks = family(&lab, &dev);
    let _daemons = ["near", "pieces"].map(|name| lab.site(name, &tracker.url()).daemon().start());
    dev.agent(["push", "patched", "--to", "near"]).succeeds();
    dev.agent(["push", "base", "--to", "pieces", "--stage"]).succeeds();
    dev.agent(["push", "rebuilt-too", "--to", "pieces"]).succeeds();

    for (image, order, closest) in
        [(2, ["near", "pieces", "production"], [1, 0]), (3, ["pieces", "near", "production"], [0, 1])]
    {
        let wanted = &disks[image];
        let placement = dev.tracker(["place", wanted.name]).json();
        assert_eq!(names(&placement["sites"]), order);
        for (site, closest) in list(&placement["sites"]).iter().zip(closest.map(|index| &disks[index])) {
            assert_eq!(site["closest"]["image"], closest.image);
            assert_eq!(
                site["closest"]["shared"],
                distinct_bytes([wanted]) + distinct_bytes([closest]) - distinct_bytes([wanted, closest])
            );
        }
        for (site, held) in [("near", vec![&disks[1]]), ("pieces", vec![&disks[0], &disks[4]])]
            .into_iter()
            .filter(|_| image == 2)
        {
            let missing = distinct_bytes(held.iter().copied().chain([wanted])) - distinct_bytes(held);
            assert_eq!(
                placement["sites"][order.iter().position(|&name| name == site).unwrap()]["missing"],
                missing
            );
        }
        for site in list(&placement["sites"]) {
            let pushed = dev.agent(["push", wanted.name, "--to", site["site"].as_str().unwrap()]).json();
            assert_eq!(site["missing"], pushed["bytes"]["missing"], "{placement:#}");
        }
    }
}

#[test]
fn a_push_to_the_best_site_passes_over_those_that_fall_short_and_place_says_why() {
    let lab = lab();
    let tracker = lab.tracker().args(["--cpus", "2", "--memory", "64GiB"]).start();
    let dev = lab.site("dev", &tracker.url());
    let disks = family(&lab, &dev);
    let serve = |name, memory, os| {
        lab.site(name, &tracker.url())
            .daemon()
            .args(["--cpus", "8", "--memory", memory, "--label", os])
            .start()
    };
    let _daemons = [
        serve("small", "1GiB", "os=debian"),
        serve("alpine", "64GiB", "os=alpine"),
        serve("bare", "64GiB", "os=debian"),
        serve("warm", "8GiB", "os=debian"),
    ];
    let mut gone = serve("gone", "64GiB", "os=debian");
    dev.agent(["push", "patched", "--to", "small", "--to", "alpine", "--to", "gone"]).succeeds();
    dev.agent(["push", "base", "--to", "warm"]).succeeds();
    gone.terminate();

    let needs = ["--cpus", "4", "--memory", "8GiB", "--label", "os=debian"];
    let place = dev.tracker(["place", "patched"]).args(needs);
    wait_until("the stopped site to be missed", || names(&place.json()["sites"]) == ["warm", "bare"]);
    let placement = place.json();
    let reasons = |name| {
        list(&placement["ruled_out"]).iter().find(|site| site["site"] == name).unwrap()["reasons"].to_string()
    };
    for (site, reason) in [
        ("small", "of memory free"),
        ("alpine", "has os=alpine"),
        ("production", "2 CPUs free"),
        ("gone", "not live"),
        ("dev", "no daemon"),
    ] {
        assert!(reasons(site).contains(reason), "{placement:#}");
    }

    let pushed = dev.agent(["push", "patched", "--to", "best"]).args(needs).json();
    disk::assert_holds(&delivered(&pushed, "warm"), &disks[1].bytes);
    assert_eq!(pushed["bytes"]["missing"], placement["sites"][0]["missing"]);
    dev.agent(["push", "patched", "--to", "best", "--disk", "1000PB"])
        .fails(Kind::Unreachable)
        .saying("of disk free");
    dev.agent(["push", "patched", "--cpus", "4"]).fails(Kind::Usage).saying("--to best");
}
