//! Pushes and pulls.

use std::path::PathBuf;

use blockferry_integration::{BLOCK, MIB, args, delivered, disk};
use serde_json::Value;

use crate::mix::{CURRENT, in_every_mix};

/// Blocks that compress, a hole, one block repeated, blocks that do not compress, and a short last block.
fn first_release() -> Vec<u8> {
    [disk::text(1, MIB), vec![0; MIB], disk::blocks([7; 40]), disk::noise(2, MIB + 700)].concat()
}

/// The first release, with each of its whole blocks of noise edited.
fn next_release(seed: u64) -> Vec<u8> {
    let mut bytes = first_release();
    let noise = &mut bytes[2 * MIB + 40 * BLOCK..][..MIB];
    noise.copy_from_slice(&disk::edited(seed, noise));
    bytes
}

/// The edited blocks were all that was missing, and they crossed as differences, at the first try.
#[track_caller]
fn assert_only_edits_crossed(result: &Value) {
    let [missing, wire, repaired] =
        ["missing", "wire", "repaired"].map(|figure| result["bytes"][figure].as_u64().unwrap() as usize);
    assert!(missing == MIB && wire < missing / 2 && repaired == 0, "{result}");
}

#[test]
fn a_push_delivers_the_disk_and_the_next_sends_only_what_changed() {
    in_every_mix(|fleet| {
        let first = fleet.disk("web-1.img", &first_release());
        for (seed, (site, _)) in (10..).step_by(2).zip(fleet.served()) {
            let push = |runner: &str, file: PathBuf| {
                let pushed = fleet.runner(runner).agent(args!["push", file, "--to", site]).json();
                disk::assert_same(&file, &delivered(&pushed, site));
                pushed
            };
            push("dev", first.clone());
            // One sender has the blocks that the edited ones resemble, and the other has not.
            for (seed, runner) in (seed..).zip(["dev", &format!("ci-{site}")]) {
                assert_only_edits_crossed(&push(
                    runner,
                    fleet.disk(&format!("{seed}.img"), &next_release(seed)),
                ));
            }
        }
    });
}

#[test]
fn a_pull_delivers_the_disk_and_the_next_fetches_only_what_changed() {
    for holder in ["production", "paris"] {
        in_every_mix(|fleet| {
            let [_, next] = [("web-1", first_release()), ("web-2", next_release(10))].map(|(name, bytes)| {
                fleet.runner("dev").agent(args!["push", fleet.disk(name, &bytes), "--to", holder]).succeeds();
                let pulled = fleet.runner("laptop").agent(["pull", name]).json();
                disk::assert_holds(&delivered(&pulled, "laptop"), &bytes);
                pulled
            });
            assert_only_edits_crossed(&next);
        });
    }
}

/// Efforts, parcels and drafts are only for ends that have them.
#[test]
fn a_current_runner_that_asks_for_the_smallest_patch_gets_what_each_site_can_take() {
    in_every_mix(|fleet| {
        if fleet.versions.runner != CURRENT {
            return;
        }
        let first = [first_release(), disk::text(3, 4 * MIB)].concat();
        let next = [&next_release(10)[..], &first[first_release().len()..]].concat();
        for (site, _) in fleet.served() {
            let [_, pushed] = [("web-1", &first), ("web-2", &next)].map(|(name, bytes)| {
                let push = args!["push", fleet.disk(name, bytes), "--to", site, "--effort", "smallest"];
                let pushed = fleet.runner("dev").agent(push).json();
                disk::assert_holds(&delivered(&pushed, site), bytes);
                pushed
            });
            assert_only_edits_crossed(&pushed);
        }
    });
}

/// A current site asks the tracker what its transfers have in common, which the first release cannot answer.
#[test]
fn related_disks_that_are_pushed_at_once_all_arrive() {
    in_every_mix(|fleet| {
        let disks = Vec::from_iter(disk::scattered(MIB, 4).take(3).chain(disk::chain(MIB, 8).take(3)));
        let start = |(number, bytes): (usize, &Vec<u8>)| {
            let file = fleet.disk(&format!("{number}.img"), bytes);
            // The limit keeps the first transfer going while the others begin.
            let push = args!["push", file, "--to", "paris", "--limit", "1MB", "--json"];
            fleet.runner(&format!("ci-{number}")).agent(push).spawn()
        };
        let running = Vec::from_iter(disks.iter().enumerate().map(start));
        for (mut push, bytes) in running.into_iter().zip(&disks) {
            disk::assert_holds(&delivered(&push.wait().succeeded().json(), "paris"), bytes);
        }
    });
}
