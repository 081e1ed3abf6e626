//! Layers between sites that have no link.

use std::fs;

use blockferry_integration::{BLOCK, disk};
use blockferry_model::failure::Kind;

use super::Bench;

/// Makes `next`: `raw` with a range zeroed, a byte changed, and an end that is not a sector.
fn two_images() -> (Bench, String, String) {
    let bench = Bench::new();
    let mut next = [bench.bytes.clone(), disk::noise(8, 5001)].concat();
    next[10 * BLOCK..20 * BLOCK].fill(0);
    next[50 * BLOCK] ^= 1;
    bench.lab.disk("next", &next);
    let images = (bench.add("raw"), bench.add("next"));
    (bench, images.0, images.1)
}

#[test]
fn a_layer_there_and_one_back_each_give_the_right_image() {
    let (bench, base, next) = two_images();
    let apart = bench.lab.tracker_in(bench.path("apart")).start();
    for dialect in ["plain", "lvdiff"] {
        for (from, to, image) in [("raw", "next", &next), ("next", "raw", &base)] {
            let write = format!(
                "reconstitute {to} --parent {from} --format hyperlayer --dialect {dialect} --header Author=me"
            );
            fs::write(bench.path("layer"), bench.agent(&write).succeeds().stdout).unwrap();
            assert!(bench.length("layer") < 14 * BLOCK as u64);
            bench.sh("grep -aqx 'Author: me' layer; zstd -f layer");
            let far = bench.lab.site(&format!("{dialect}-{from}"), &apart.url());
            far.add(&bench.path(from));
            assert_eq!(far.add(&bench.path(if dialect == "plain" { "layer" } else { "layer.zst" })), *image);
            disk::assert_same(&far.library().join(format!("images/{image}.img")), &bench.path(to));
        }
    }
}

#[test]
fn a_layer_without_a_parent_is_a_whole_image_with_its_name() {
    let (bench, _, next) = two_images();
    bench.agent("reconstitute next --format hyperlayer -o layer").succeeds();
    let apart = bench.lab.tracker_in(bench.path("apart")).start();
    let far = bench.lab.site("far", &apart.url());
    far.add(&bench.path("layer"));
    assert_eq!(far.agent(["status", "next"]).json()["image"], *next);
}

#[test]
fn a_wrong_or_absent_parent_and_a_cut_or_garbled_layer_are_refused() {
    let (bench, base, _) = two_images();
    bench.agent("reconstitute next --parent raw --format hyperlayer -o layer").succeeds();
    bench.agent("add layer --parent next").fails(Kind::Verification).saying("wrong parent");
    bench.agent("add raw --parent next").fails(Kind::Usage).saying("is no layer");
    bench
        .site("bare")
        .agent(["add", "layer"])
        .fails(Kind::NotFound)
        .saying(&format!("needs its parent {base}"));
    bench.sh("head -c -700 layer > cut");
    bench.agent("add cut").fails(Kind::Verification).saying("is truncated");
    disk::patch(&bench.path("layer"), 2000, b"x");
    bench.agent("add layer").fails(Kind::Verification).saying("seal in its header");
    assert_eq!(bench.dev.library().join("images").read_dir().unwrap().count(), 0);
}

#[test]
fn a_layer_as_lvdiff_writes_it_applies_to_the_parent_that_it_asserts() {
    let (bench, ..) = two_images();
    // gzip ends with the CRC32 of its input.
    let crc = bench
        .sh("dd if=raw bs=64k skip=1 count=1 | gzip | tail -c 8 | od -An -N4 -tx4 --endian=little")
        .text();
    let head =
        "HYPERLAYER/1.0\nName: snap\nVolume size: 8388608\nChunk size: 65536\nBacking volumeUUID: Zx3-1a\n\n";
    let records =
        format!("D 80 80 CRC32 {}\n\nW A00 80\n{}\n", crc.trim().trim_start_matches('0'), "\n".repeat(65536));
    fs::write(bench.path("layer"), head.to_owned() + &records).unwrap();
    let mut expected = bench.bytes.clone();
    expected[0xa00 * 512..][..65536].fill(b'\n');
    expected.resize(8 << 20, 0);
    bench.lab.disk("expected", &expected);

    bench.agent("add layer").fails(Kind::Usage).saying("name the image with --parent");
    bench.agent("add layer --parent next").fails(Kind::Verification).saying("wrong parent");
    assert_eq!(bench.add("layer --parent raw"), bench.add("expected"));
}

#[test]
fn a_header_may_call_the_parent_by_its_name_but_not_by_a_tag() {
    let (bench, base, _) = two_images();
    bench.agent("tag stable raw").succeeds();
    bench.lab.disk("expected", &[&[b'x'; 512], &bench.bytes[512..]].concat());
    let add_over = |parent: &str| {
        fs::write(
            bench.path("layer"),
            format!("HYPERLAYER/1.0\nParent: {parent}\n\n0 1\n{}", "x".repeat(512)),
        )
        .unwrap();
        bench.agent("add layer")
    };
    for parent in ["stable", &base[..3], "unheard-of"] {
        add_over(parent).fails(Kind::Usage).saying("name the image with --parent");
    }
    for parent in ["raw", &base[..8]] {
        assert_eq!(add_over(parent).succeeds().text(), bench.add("expected"));
    }
}
