//! `reconstitute --format`, held against qemu-img.

mod replacing;

use std::os::unix::fs::PermissionsExt;

use blockferry_integration::{BLOCK, MIB, disk};
use blockferry_model::failure::Kind;

use super::Bench;

#[test]
fn every_output_is_clean_equal_to_the_image_and_has_its_uuid() {
    let bench = Bench::new();
    let image = bench.add("raw");
    for (format, driver) in [
        ("qcow2", "qcow2"),
        ("qcow2 --dedup", "qcow2"),
        ("vmdk", "vmdk"),
        ("vmdk-stream", "vmdk"),
        ("vhd", "vpc"),
        ("vhd-fixed", "vpc"),
        ("vhdx", "vhdx"),
        ("vdi", "vdi"),
    ] {
        bench.agent(&format!("reconstitute raw --output out:1,x --force --format {format}")).succeeds();
        bench.sh(&format!("qemu-img compare -f raw -F {driver} raw ./out:1,x; [ {driver} = vpc ] || qemu-img check ./out:1,x"));
        assert_eq!(bench.site("reader").add(&bench.path("out:1,x")), image, "{format}");
        if driver == "vmdk" {
            bench.sh(r#"grep -aq 'SPARSE "out:1,x"' out:1,x"#);
        }
    }
    assert_eq!(bench.sh("find . -maxdepth 1 -name '.ferry-*'").text(), "");
}

#[test]
fn a_deduplicated_file_stores_equal_blocks_once_and_serves_as_a_backing_file() {
    let bench = Bench::new();
    bench.lab.disk("repeats", &disk::blocks((0..1000).map(|index| index % 7)));
    bench.add("repeats");
    bench.agent("reconstitute repeats --output out --format qcow2 --dedup").succeeds();
    assert!(bench.length("out") <= 12 * BLOCK as u64);
    assert_eq!(bench.path("out").metadata().unwrap().permissions().mode() & 0o222, 0);
    bench.sh(
        "qemu-img create -f qcow2 -b out -F qcow2 vm; for disk in vm '-f raw repeats'; do qemu-io $disk -c 'write -P 9 4k 12k'; done
        qemu-img compare vm repeats; qemu-img check vm; qemu-img check out",
    );
}

#[test]
fn an_overlay_holds_only_what_differs_from_a_parent_of_any_size_or_format() {
    let bench = Bench::new();
    let mut changed = bench.bytes.clone();
    changed[10 * BLOCK..20 * BLOCK].fill(0);
    changed[50 * BLOCK] ^= 1;
    bench.lab.disk("shorter", &changed[..60 * BLOCK + 512]);
    bench.lab.disk("longer", &[changed, vec![0; 9 * BLOCK], vec![7; 512]].concat());
    bench.sh("mkdir elsewhere; qemu-img convert -O qcow2 raw elsewhere/base.img");
    bench.add("elsewhere/base.img shorter longer");
    for name in ["shorter", "longer"] {
        bench.agent(&format!("reconstitute {name} --parent base.img --output {name}.qcow2")).succeeds();
        bench.sh(&format!("qemu-img check {name}.qcow2; qemu-img compare {name}.qcow2 {name}"));
        assert!(bench.length(&format!("{name}.qcow2")) <= 9 * BLOCK as u64, "{name}");
    }
    bench.agent("reconstitute base.img --parent shorter --format qcow2 --dedup --output back").succeeds();
    bench
        .sh("mkdir moved; mv back shorter moved; qemu-img check moved/back; qemu-img compare moved/back raw");
}

#[test]
fn no_overlay_is_written_on_a_parent_that_qemu_reads_as_another_disk() {
    let bench = Bench::new();
    bench.lab.disk("flat", &disk::noise(7, MIB));
    // qemu leaves out the middle extent of the first two.
    let middles = ["RW 2048 ZERO", "RDONLY 2048 FLAT \"flat\" 0", "RW 2048 FLAT \"flat\" 0"];
    for (number, middle) in middles.into_iter().enumerate() {
        let first = format!("RW {} FLAT \"flat\" 0", 8 << number);
        let head = "# Disk DescriptorFile\nversion=1\nCID=fffffffe\nparentCID=ffffffff\ncreateType=\"monolithicFlat\"";
        let descriptor = format!("{head}\n{first}\n{middle}\nRW 1024 FLAT \"flat\" 8\n");
        std::fs::write(bench.path(&format!("{number}.vmdk")), descriptor).unwrap();
        bench.sh(&format!("qemu-img create -f qcow2 -u -b {number}.vmdk -F vmdk {number}.qcow2 2M"));
        for parent in [format!("{number}.vmdk"), format!("{number}.qcow2")] {
            let (child, overlay) = (format!("child-{parent}"), format!("over-{parent}"));
            let image = bench.add(&parent);
            bench.agent(&format!("reconstitute {image} --format raw --output {child}")).succeeds();
            disk::patch(&bench.path(&child), 100, b"changed");
            bench.add(&child);
            let write = bench.agent(&format!("reconstitute {child} --parent {image} --output {overlay}"));
            if number < 2 {
                write.fails(Kind::Usage).saying("cannot back an overlay").saying("agent add --copy");
                assert!(!bench.path(&overlay).exists());
                bench.add(&format!("{parent} --copy"));
            }
            write.succeeds();
            bench.sh(&format!("qemu-img compare -f raw -F qcow2 {child} {overlay}"));
        }
    }
    assert_eq!(bench.sh("find . -maxdepth 1 -name '.ferry-*'").text(), "");
}

#[test]
fn a_fixed_vhd_of_a_size_that_azure_refuses_gets_a_warning() {
    let bench = Bench::new();
    for (size, advice) in [(19 * MIB, Some("20M")), (20 * MIB, None), (20 * MIB + 512, Some("21M"))] {
        bench.sh(&format!("cp raw {size}.img; truncate --size {size} {size}.img"));
        let write = format!("reconstitute {} --output out --force --json", bench.add(&format!("{size}.img")));
        let written = bench.agent(&format!("{write} --format vhd-fixed")).succeeds();
        assert_eq!(bench.length("out"), size as u64 + 512);
        match advice {
            Some(advice) => {
                let document = written.saying("Azure would refuse").json();
                assert!(document["warnings"][0].as_str().unwrap().contains(advice), "{document}");
            }
            None => assert_eq!(written.json()["warnings"], serde_json::json!([])),
        }
    }
}

#[test]
fn a_file_that_was_added_and_is_no_longer_that_image_can_be_overwritten() {
    let bench = Bench::new();
    bench.lab.disk("old", &disk::noise(9, MIB));
    bench.add("raw old");
    let write = bench.agent("reconstitute raw --output old --force");
    bench.sh("touch old");
    write.fails(Kind::Usage).saying("library's files");
    bench.lab.disk("old", &disk::noise(10, MIB));
    write.succeeds();
    disk::assert_holds(&bench.path("old"), &bench.bytes);
}

#[test]
fn a_file_that_an_image_reads_is_not_overwritten() {
    let bench = Bench::new();
    bench.sh("qemu-img create -f qcow2 -b raw -F raw over");
    bench.add("over");
    bench
        .agent("reconstitute over --output raw --force --format vdi")
        .fails(Kind::Usage)
        .saying("library's files");
}

#[test]
fn options_that_do_not_fit_the_format_are_refused() {
    let bench = Bench::new();
    bench.add("raw");
    for (options, words) in [
        ("out --format raw --dedup", "--dedup needs"),
        ("out --format vdi --parent raw", "--parent needs"),
        ("out --format qcow2 --dialect lvdiff", "need --format hyperlayer"),
        ("out --format hyperlayer --header Seal=0", "cannot be set"),
        ("- --format qcow2", "can be streamed"),
    ] {
        bench.agent(&format!("reconstitute raw --output {options}")).fails(Kind::Usage).saying(words);
    }
    bench.agent("reconstitute raw --format vdi").fails(Kind::Usage).saying("name a file with --output");
    bench.agent("push raw.img --format raw").fails(Kind::NotFound).saying("raw.img");
}
