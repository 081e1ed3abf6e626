//! Patches that look inside a disk's compressed files, and what each effort makes of them.

use std::{
    fs,
    path::{Path, PathBuf},
};

use blockferry_integration::{Lab, MIB, Outcome, Program, Site, args, delivered, disk};

use crate::{
    faults::gate::Gate,
    fleet::{Fleet, bytes, files_in, image_of},
};

/// The last file goes into the gaps that others have left, and so lies in several pieces.
const PACK_AND_SCATTER: &str = "
    mkdir root; gzip <a >root/a.gz; lz4 -l -9 <b >root/b.lz4; xz --lzma2=dict=1MiB <c >root/c.xz; zstd -9 <d >root/d.zst
    mke2fs -q -t ext4 -b 4096 -O ^has_journal -d root fs 32M
    gzip <e >e.gz; head -c 65536 /dev/zero | tr '\\0' x >filler
    for n in 1 2 3 4 5 6; do echo write filler filler-$n; done >steps
    printf 'rm filler-%s\\n' 1 3 5 >>steps; echo write e.gz e.gz >>steps
    debugfs -w -f steps fs; debugfs -R 'stat e.gz' fs | grep -q '([0-9-]*):.*, ([0-9-]*):'
    truncate -s 33M disk; echo 'start=63' | sfdisk -q disk; dd if=fs of=disk bs=512 seek=63 conv=notrunc,sparse";

/// A disk with a partition at sector 63, whose files are packed in each way. Every release changes each at its start.
fn release(lab: &Lab, number: usize) -> PathBuf {
    let directory = lab.path(format!("release-{number}"));
    fs::create_dir(&directory).unwrap();
    for (seed, name) in (1..).zip(["a", "b", "c", "d", "e"]) {
        let content = [disk::text(100, 40 * number), disk::text(seed, 2 * MIB)].concat();
        fs::write(directory.join(name), content).unwrap();
    }
    Program::new("sh").args(["-ec", PACK_AND_SCATTER]).in_directory(&directory).succeeds();
    directory.join("disk")
}

/// What it cost on the wire.
fn push(site: &Site, file: &Path, options: &[&str]) -> usize {
    let pushed = site.agent(args!["push", file]).args(options).json();
    disk::assert_same(file, &delivered(&pushed, "production"));
    assert_eq!(bytes(&pushed, "repaired"), 0);
    bytes(&pushed, "wire")
}

#[test]
fn packed_files_cost_their_changes_at_the_greatest_effort_and_on_a_slow_link() {
    let fleet = Fleet::new();
    let cost = |number, options: &[&str]| push(&fleet.dev, &release(&fleet.lab, number), options);
    cost(1, &[]);
    let fast = cost(2, &["--effort", "fast"]);
    assert!(fast > MIB / 2, "{fast}");
    for (number, options) in [(3, ["--effort", "smallest"]), (4, ["--limit", "400kbit"])] {
        let wire = cost(number, &options);
        assert!(wire < fast / 10, "{options:?}: {wire} against {fast}");
    }
}

#[test]
fn a_staged_image_is_patched_against_a_staged_one_and_so_is_a_pull() {
    let fleet = Fleet::new();
    let (laptop, files) = (fleet.site("laptop"), [1, 2].map(|number| release(&fleet.lab, number)));
    let costs = [(&files[0], "fast"), (&files[1], "smallest")].map(|(file, effort)| {
        let staged = fleet.dev.agent(args!["push", file, "--stage", "--effort", effort]).json();
        let pulled = laptop.agent(["pull", &image_of(&staged), "--effort", effort]).json();
        disk::assert_same(file, &delivered(&pulled, "laptop"));
        [staged, pulled].map(|result| bytes(&result, "wire"))
    });
    assert!((0..2).all(|way| costs[1][way] < costs[0][way] / 5), "{costs:?}");
}

#[test]
fn a_sender_with_no_history_makes_an_archive_of_the_disks_own_files() {
    let fleet = Fleet::new();
    let (old, new) = (disk::noise(1, MIB), disk::noise(2, MIB));
    fleet.dev.push(fleet.lab.disk("web-1.img", &old));
    fs::write(fleet.lab.path("archive"), [b"one", &old[..], b"other", &new].concat()).unwrap();
    Program::new("zstd").args(args!["-q", fleet.lab.path("archive")]).succeeds();
    let archive = fs::read(fleet.lab.path("archive.zst")).unwrap();
    let hex = Vec::from_iter(new.iter().flat_map(|byte| format!("{byte:02x}").into_bytes()));
    fs::write(fleet.lab.path("hex"), &hex).unwrap();
    Program::new("gzip").args(args![fleet.lab.path("hex")]).succeeds();
    let packed_hex = fs::read(fleet.lab.path("hex.gz")).unwrap();

    // The archives come first, and are made of blocks that have yet to arrive.
    let files = [vec![1; 4096], packed_hex, archive, old, hex, new].map(|mut file| {
        file.resize(file.len().next_multiple_of(4096), 0);
        file
    });
    let wire =
        push(&fleet.site("runner"), &fleet.lab.disk("web-2.img", &files.concat()), &["--effort", "smallest"]);
    assert!(wire < 2 * MIB + MIB / 4, "only the new file and its hex are new, yet {wire} bytes went");
}

#[test]
fn a_stream_that_differs_at_the_destination_costs_itself_and_not_the_transfer() {
    let mut fleet = Fleet::new();
    let held = delivered(&fleet.dev.push(release(&fleet.lab, 1)), "production");
    let content = fs::read(&held).unwrap();
    let kernel = content.windows(4).position(|magic| magic == b"\x02\x21\x4c\x18").unwrap();
    let size = fs::metadata(fleet.lab.path("release-1/root/b.lz4")).unwrap().len() as usize;
    let (gate, next) = (Gate::at(&fleet.lab, "receive.planned"), release(&fleet.lab, 2));
    fleet.tracker.restart_with(|tracker| gate.arm(tracker));
    let mut pushing = fleet.dev.agent(args!["push", next, "--effort", "smallest", "--json"]).spawn();
    gate.pass_after(|| disk::patch(&held, (kernel + size / 2) as u64, &disk::noise(9, 100)));
    let pushed = pushing.wait().succeeded().json();
    disk::assert_same(&next, &delivered(&pushed, "production"));
    assert!(fleet.tracker.log().contains("asking for a frame again"));
    assert!(bytes(&pushed, "wire") < 2 * size, "{pushed}");
}

#[test]
fn a_patch_is_made_once_for_all_sites_and_goes_with_its_image() {
    let fleet = Fleet::new();
    let _sites = ["paris", "tokyo", "lima"].map(|name| fleet.served(name));
    let (dev, next) = (fleet.dev.with_env("FERRY_LOG", "blockferry_peer=debug"), release(&fleet.lab, 2));
    let push_to = |file: &Path, sites: &[&str], effort: &str| {
        let to = sites.iter().flat_map(|site| ["--to", site]);
        let outcome = dev.agent(args!["push", file, "--json", "--effort", effort]).args(to).succeeds();
        sites.iter().for_each(|site| disk::assert_same(file, &delivered(&outcome.json(), site)));
        outcome
    };
    let count = |outcome: &Outcome| {
        ["studied", "compressed", "kept"].map(|event| outcome.stderr.matches(&format!(" {event} ")).count())
    };
    push_to(&release(&fleet.lab, 1), &["paris", "tokyo", "lima"], "fast");
    assert_eq!(files_in(&dev, "patches").len(), 0);
    let [studied, made, kept] = count(&push_to(&next, &["paris", "tokyo"], "smallest"));
    assert!(studied == 1 && made > 0 && kept == made, "{studied}, {made}, {kept}");
    let later = push_to(&next, &["lima"], "smallest");
    assert_eq!(count(&later), [0, 0, made]);

    assert_eq!(files_in(&dev, "patches").len(), 1);
    dev.agent(["remove", &image_of(&later.json())]).succeeds();
    assert_eq!(files_in(&dev, "patches").len(), 0);
}

#[test]
fn a_patch_that_was_kept_and_has_rotted_is_made_again() {
    let fleet = Fleet::new();
    let _paris = fleet.served("paris");
    let file = fleet.lab.disk("web.img", &disk::text(1, 20 * MIB));
    push(&fleet.dev, &file, &["--compression", "3"]);
    let kept = files_in(&fleet.dev, "patches").remove(0);
    disk::patch(&kept, fs::metadata(&kept).unwrap().len() / 2, b"rot");
    let pushed = fleet.dev.agent(args!["push", file, "--to", "paris", "--compression", "3"]).json();
    disk::assert_same(&file, &delivered(&pushed, "paris"));
    assert_eq!(bytes(&pushed, "repaired"), 0);
}
