//! Sites that keep their disks as qcow2, or as overlays. qemu-img is the judge.

use std::{fs, path::Path};

use blockferry_integration::{BLOCK, Daemon, MIB, Program, Site, args, disk, wait_until};
use blockferry_model::failure::Kind;

use crate::fleet::{Fleet, agent, bytes, files_in, image_of, streamed};

fn with_form(fleet: &Fleet, form: &str) -> (Site, Daemon) {
    let paris = fleet.site("paris");
    let daemon =
        paris.daemon().args(["--form", form, "--on-available", "echo $FERRY_IMAGE_FORMAT >>formats"]).start();
    (paris, daemon)
}

#[track_caller]
fn assert_reads_as(qcow2: &Path, raw: &Path) {
    Program::new("qemu-img").args(args!["compare", "-f", "qcow2", "-F", "raw", qcow2, raw]).succeeds();
    Program::new("qemu-img").args(args!["check", "-f", "qcow2", qcow2]).succeeds();
}

/// Pushes a disk to paris as `web:stable`, and has qemu read it through the link.
#[track_caller]
fn release(fleet: &Fleet, name: &str, content: &[u8]) -> serde_json::Value {
    let file = fleet.lab.disk(name, content);
    let pushed = agent(&fleet.dev, &format!("push {name} --to paris --tag web:stable")).json();
    assert_reads_as(&fleet.lab.path("paris/tags/web:stable"), &file);
    pushed
}

fn room(site: &Site) -> u64 {
    ["images", "clusters"]
        .into_iter()
        .flat_map(|folder| files_in(site, folder))
        .map(|file| disk::allocated(&file))
        .sum()
}

#[test]
fn qcow2_files_supply_later_transfers_here_and_elsewhere() {
    let fleet = Fleet::new();
    let (paris, _daemon) = with_form(&fleet, "qcow2");
    let releases = Vec::from_iter(disk::chain(MIB, 8).take(3));
    release(&fleet, "v1", &releases[0]);
    assert_eq!(bytes(&release(&fleet, "v2", &releases[1]), "missing"), 8 * BLOCK);
    agent(&paris, "remove v1").succeeds();
    fleet.build("v3", &releases[2]);
    agent(&fleet.dev, "push v3 --to paris --stage").succeeds();
    agent(&paris, "reconstitute v3").succeeds();
    assert!(
        files_in(&paris, "images").iter().all(|file| file.extension().unwrap() == "qcow2")
            && files_in(&paris, "clusters").is_empty()
    );
    assert_eq!(fs::read_to_string(fleet.lab.path("formats")).unwrap(), "qcow2\n".repeat(3));

    let oslo = fleet.site("oslo");
    assert!(streamed(&oslo, &image_of(&agent(&oslo, "pull v3").json())) == releases[2]);

    // qcow2 counts in sectors.
    let odd = fleet.lab.disk("odd", &disk::noise(1, BLOCK + 1));
    agent(&fleet.dev, "push odd --format raw --to paris --tag odd").succeeds();
    disk::assert_same(&odd, &paris.library().join("tags/odd"));
}

#[test]
fn overlays_share_their_base_which_stays_for_as_long_as_they_do() {
    let fleet = Fleet::new();
    let (paris, _daemon) = with_form(&fleet, "overlay");
    let mut releases = Vec::from_iter(disk::chain(4 * MIB, 32).take(5));
    // What a release has freed must not show through, nor what lies past a smaller one's end.
    releases[2][..16 * BLOCK].fill(0);
    releases[3].truncate(4 * MIB - 5 * BLOCK);
    releases[4][4 * MIB - 3 * BLOCK..].fill(0);
    let rooms = Vec::from_iter((1..).zip(&releases).map(|(number, content)| {
        release(&fleet, &format!("v{number}"), content);
        room(&paris)
    }));
    assert!(rooms[4] < rooms[0] * 13 / 10, "{rooms:?}");

    agent(&paris, "remove v1").fails(Kind::Conflict).saying("backing file");
    agent(&paris, "prune --keep 1").succeeds();
    agent(&paris, "verify").succeeds();
    assert_reads_as(&paris.library().join("tags/web:stable"), &fleet.lab.path("v5"));

    for seed in [8, 9] {
        release(&fleet, &format!("other-{seed}"), &disk::noise(seed, MIB));
    }
    agent(&paris, "prune --keep 1").succeeds();
    assert_eq!(files_in(&paris, "images").len(), 2);
}

#[test]
fn a_chain_stays_short_and_may_rest_on_a_raw_file() {
    let fleet = Fleet::new();
    let (paris, mut daemon) = fleet.served("paris");
    let mut releases = disk::chain(4 * MIB, 2);
    fleet.build("v0", &releases.next().unwrap());
    agent(&fleet.dev, "push v0 --to paris").succeeds();
    daemon.restart_with(|daemon| daemon.args(["--form", "overlay"]));
    (1..=10)
        .zip(releases)
        .for_each(|(number, content)| drop(release(&fleet, &format!("v{number}"), &content)));
    let chain = Program::new("qemu-img")
        .args(args!["info", "--backing-chain", paris.library().join("tags/web:stable")])
        .succeeds()
        .text();
    assert!(
        chain.matches("backing file format").count() == 8 && chain.contains("backing file format: raw"),
        "{chain}"
    );
}

#[test]
fn an_overlay_loses_its_link_with_its_base_and_a_push_mends_both() {
    let fleet = Fleet::new();
    let (paris, _daemon) = with_form(&fleet, "overlay");
    let releases = Vec::from_iter(disk::chain(4 * MIB, 8).take(2));
    let base = image_of(&release(&fleet, "v1", &releases[0]));
    release(&fleet, "v2", &releases[1]);
    disk::patch(&paris.library().join(format!("images/{base}.qcow2")), 3 * MIB as u64, b"rot");
    wait_until("the link to go", || !paris.library().join("tags/web:stable").is_symlink());
    release(&fleet, "v2", &releases[1]);
    release(&fleet, "v1", &releases[0]);
    agent(&paris, "verify").succeeds();
}

#[test]
fn a_crash_while_the_file_is_named_leaves_no_wrong_disk_and_nothing_behind() {
    let fleet = Fleet::new();
    let (paris, mut daemon) = with_form(&fleet, "overlay");
    daemon.terminate();
    let points = ["stage.record.done", "publish.intent.done", "publish.rename.done", "publish.record.done"];
    for (number, (point, content)) in points.into_iter().zip(disk::chain(4 * MIB, 8)).enumerate() {
        let (image, pull) =
            (fleet.release(&format!("v{number}"), &content), agent(&paris, &format!("pull v{number}")));
        assert_eq!(pull.clone().faults(&format!("{point}=return(crash)")).run().status.code(), None);
        pull.succeeds();
        assert_reads_as(
            &paris.library().join(format!("images/{image}.qcow2")),
            &fleet.lab.path(format!("v{number}")),
        );
        assert_eq!((files_in(&paris, "images").len(), files_in(&paris, "clusters").len()), (number + 1, 0));
    }
}
