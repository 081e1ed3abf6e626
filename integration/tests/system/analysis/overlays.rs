//! `agent tree`, judged by qemu.

use std::{fs, path::Path};

use blockferry_integration::{Program, args};
use blockferry_model::failure::Kind;

use super::{list, naive::family};
use crate::lab;

fn chain(file: &Path) -> usize {
    list(
        &Program::new("qemu-img")
            .args(args!["info", "--backing-chain", "--output=json", file])
            .succeeds()
            .json(),
    )
    .len()
}

#[test]
fn every_file_of_a_moved_tree_is_its_image_and_as_large_as_predicted() {
    let lab = lab();
    let tracker = lab.tracker().start();
    let dev = lab.site("dev", &tracker.url());
    let disks = family(&lab, &dev);

    let mut totals = Vec::new();
    for depth in [0, 1] {
        let tree = dev
            .agent(["tree", "--output", "tree", "--max-depth", &depth.to_string()])
            .args(disks.iter().map(|disk| disk.name));
        let predicted = tree.clone().args(["--dry-run"]).json();
        assert!(!lab.path("tree").exists());
        let written = tree.json();
        assert_eq!(written["bytes"], predicted["bytes"]);

        let moved = lab.path(format!("moved-{depth}"));
        fs::rename(lab.path("tree"), &moved).unwrap();
        let files: Vec<_> = disks.iter().map(|disk| moved.join(format!("{}.qcow2", disk.image))).collect();
        for (disk, file) in disks.iter().zip(&files) {
            Program::new("qemu-img").args(args!["check", file]).succeeds();
            Program::new("qemu-img")
                .args(args!["compare", "-f", "qcow2", "-F", "raw", file, lab.path(disk.name)])
                .succeeds();
        }
        // The middle of three releases serves both the others; of two, either will do.
        let chains: Vec<_> = files.iter().map(|file| chain(file) - 1).collect();
        assert_eq!(
            [chains[0], chains[1], chains[2], chains[3] + chains[4], chains[5]],
            [depth, 0, depth, depth, 0]
        );
        let total: u64 = files.iter().map(|file| file.metadata().unwrap().len()).sum();
        assert_eq!(written["bytes"]["tree"], total);
        totals.push(total);
        assert_eq!(
            [&written["bytes"]["separate"], &written["bytes"]["saved"]],
            [totals[0], totals[0] - total]
        );
    }
    assert!(totals[1] < totals[0]);
}

#[test]
fn nothing_is_written_over_a_file_or_for_an_image_that_is_elsewhere() {
    let lab = lab();
    let tracker = lab.tracker().start();
    let dev = lab.site("dev", &tracker.url());
    let disks = family(&lab, &dev);
    fs::create_dir(lab.path("tree")).unwrap();
    let taken = lab.path("tree").join(format!("{}.qcow2", disks[0].image));
    fs::write(&taken, "mine").unwrap();

    let tree = ["tree", "patched", "base", "--output", "tree"];
    dev.agent(tree).fails(Kind::Usage).saying("--force");
    let other = lab.site("other", &tracker.url());
    other.add(&lab.path("patched"));
    other.agent(tree).args(["--force"]).fails(Kind::NotFound);
    assert_eq!(fs::read_dir(lab.path("tree")).unwrap().count(), 1);
    assert_eq!(fs::read(&taken).unwrap(), b"mine");

    dev.agent(tree).args(["--force"]).succeeds();
    Program::new("qemu-img").args(args!["compare", taken, lab.path("base")]).succeeds();
}
