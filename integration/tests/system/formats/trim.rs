//! `--trim` makes another image, in which what the guest has freed is zeros.

mod mounted;

use std::fs;

use blockferry_integration::{BLOCK, MIB, delivered, disk};
use blockferry_model::failure::Kind;
use serde_json::{Value, json};

use super::Bench;

/// Where the file system begins: at no block's edge.
const OFFSET: usize = 63 * 512;

/// Makes `used.img`, whose guest has deleted a file and has swapped, and `zeroed.img`, in which other tools have
/// zeroed both.
fn used() -> Bench {
    let bench = Bench::new();
    bench.write("kept", disk::text(10, 300_000));
    bench.write("gone", disk::noise(11, 2 * MIB));
    bench.write("used.swap", disk::noise(12, MIB));
    bench.sh(&format!(
        r"mkfs.ext4 -q -b {BLOCK} used.fs 8M; printf 'write gone gone\nwrite kept kept\nrm gone\n' | debugfs -w used.fs
        cp used.fs zeroed.fs; debugfs -R 'testb 1 2047' used.fs | awk '/not in use/ {{print $2}}' |
            while read -r block; do fallocate -p -o $((block * {BLOCK})) -l {BLOCK} zeroed.fs; done
        mkswap used.swap; head -c 4096 used.swap > zeroed.swap
        truncate -s 10M used.img; printf '63,16384\n17001,2048,82\n' | sfdisk -q used.img; cp used.img zeroed.img
        for disk in used zeroed; do
            dd if=$disk.fs of=$disk.img bs=512 seek=63 conv=notrunc,sparse
            dd if=$disk.swap of=$disk.img bs=512 seek=17001 conv=notrunc
        done"
    ));
    bench
}

fn image(result: &Value) -> &str {
    result["image"].as_str().unwrap()
}

#[test]
fn a_disk_in_any_form_is_trimmed_to_the_same_image() {
    let bench = used();
    let expected = bench.site("other").add(&bench.path("zeroed.img"));
    let whole = bench.add("used.img");
    bench.agent(&format!("reconstitute {whole} --format hyperlayer --output used.layer")).succeeds();
    bench.sh("qemu-img convert -O qcow2 used.img used.qcow2; qemu-img create -q -f qcow2 -b used.qcow2 -F qcow2 top.qcow2
        qemu-img convert -O vpc -o subformat=fixed,force_size=on used.img used.vhd
        zstd -q used.img used.qcow2; tar cf used.tar used.img; img2simg used.img used.simg");
    for form in ["img", "qcow2", "vhd", "img.zst", "qcow2.zst", "tar", "simg", "layer"] {
        let added = bench.agent(&format!("add used.{form} --trim")).json();
        assert_eq!((image(&added), &added["warnings"]), (&expected[..], &json!([])), "{form}");
    }
    assert_eq!(bench.add("top.qcow2 --trim"), expected);
    assert_eq!(
        String::from_utf8(bench.pipe("used.img.zst", "add - --trim").stdout).unwrap().trim(),
        expected
    );

    let mut layer = bench.read("used.layer");
    let deleted = layer.windows(64).position(|bytes| bytes == disk::noise(11, 64)).unwrap();
    layer[deleted] ^= 1;
    bench.write("bad.layer", layer);
    bench.agent("add bad.layer --trim").fails(Kind::Verification);
}

#[test]
fn a_file_gives_one_image_with_the_flag_and_another_without_and_both_stay_sound() {
    let bench = used();
    let before = bench.read("used.img");
    bench.sh("zstd -q used.img; cp used.img copied.img");
    for file in ["used.img", "used.img.zst", "copied.img --copy"] {
        for is_first in [true, false] {
            for (flag, expected) in [(" --trim", "zeroed.img"), ("", "used.img")] {
                let added = bench.agent(&format!("add {file}{flag}")).json();
                assert_eq!(added["scanned"], is_first, "{file}{flag}");
                let pushed = bench.agent(&format!("push {file}{flag}")).json();
                assert_eq!(image(&pushed), image(&added));
                disk::assert_same(&delivered(&pushed, "production"), &bench.path(expected));
                assert_eq!(bench.dev.status(image(&added), "dev"), "available");
            }
        }
    }
    bench.agent("verify").succeeds();
    assert!(bench.read("used.img") == before);
}

#[test]
fn a_trimmed_image_outlasts_its_source_and_a_changed_source_is_trimmed_anew() {
    let bench = used();
    let first = bench.add("used.img --trim");
    disk::patch(&bench.path("used.img"), 512, b"boot code");
    let second = bench.add("used.img --trim");
    assert_ne!(first, second);
    bench.agent(&format!("remove {second}")).succeeds();
    assert_eq!(bench.add("used.img --trim"), second);

    fs::remove_file(bench.path("used.img")).unwrap();
    bench.agent(&format!("reconstitute {first} --output out.img")).succeeds();
    disk::assert_same(&bench.path("out.img"), &bench.path("zeroed.img"));
    bench.sh(&format!(
        "e2fsck -fn out.img?offset={OFFSET}; debugfs -R 'cat kept' out.img?offset={OFFSET} | cmp - kept"
    ));
    disk::assert_same(&delivered(&bench.dev.push(&first), "production"), &bench.path("zeroed.img"));
}

#[test]
fn an_unclean_file_system_is_sent_whole_with_a_warning_each_time() {
    let bench = used();
    bench.sh("debugfs -w -R 'feature needs_recovery' used.fs; gzip -k used.fs");
    for line in ["add used.fs", "push used.fs", "add used.fs.gz", "push used.fs.gz"] {
        let result = bench.agent(&format!("{line} --trim")).json();
        assert_eq!(image(&result), bench.add("used.fs"));
        let warning = result["warnings"][0].as_str().unwrap();
        assert!(warning.contains("left whole") && warning.contains("journal"), "{warning}");
    }
}
