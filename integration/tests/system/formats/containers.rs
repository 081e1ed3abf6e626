//! VHD, VHDX and VMDK as other hypervisors than qemu write them.

use std::fs;

use blockferry_integration::{MIB, delivered, disk};
use blockferry_model::failure::Kind;

use super::Bench;

#[test]
fn a_vhd_footer_may_be_short_or_padded() {
    let bench = Bench::new();
    let image = bench.add("raw");
    for kind in ["fixed", "dynamic"] {
        for change in [
            "truncate -s -1 vhd",
            "truncate -s +100 vhd",
            "truncate -s %1M vhd",
            "tail -c 512 vhd > footer; truncate -s -512 vhd; truncate -s %4K vhd; cat footer >> vhd",
        ] {
            bench.sh(&format!("qemu-img convert -O vpc -o force_size=on,subformat={kind} raw vhd; {change}"));
            assert_eq!(bench.add("vhd"), image, "{kind}: {change}");
        }
    }
    // A disk whose last file is a VHD is not that VHD.
    bench.sh("qemu-img create -f vpc -o force_size=on,subformat=fixed inner 4M; cat raw inner > outer");
    assert_eq!(bench.agent("add outer").json()["found"]["size"], bench.length("outer"));
}

/// qemu writes only sectors of 512 bytes, so its file is changed as the specification says.
#[test]
fn a_vhdx_may_have_sectors_of_4_kib() {
    const TABLE: usize = 2 * MIB;
    const SECTOR_SIZE: usize = 0x31_0020;
    let bench = Bench::new();
    let places = [0, MIB as u64 - 4096, (4 << 30) - 4096];
    disk::write_extents(&bench.path("big"), (4 << 30) + 8192, places.map(|at| (at, disk::noise(at, 8192))));
    bench.sh("qemu-img convert -O vhdx -o block_size=1M,block_state_zero=on big vhdx");
    let mut bytes = bench.read("vhdx");
    assert_eq!(bytes[SECTOR_SIZE..][..4], 512_u32.to_le_bytes());
    bytes[SECTOR_SIZE..][..4].copy_from_slice(&4096_u32.to_le_bytes());
    // A chunk is now 32 GiB, so no entry of a bitmap follows the first 4 GiB.
    bytes.copy_within(TABLE + 4097 * 8..TABLE + 4099 * 8, TABLE + 4096 * 8);
    bench.write("vhdx", &bytes);
    let pushed = bench.dev.push("vhdx");
    disk::assert_same(&delivered(&pushed, "production"), &bench.path("big"));

    bench.write("cut", &bytes[..bytes.len() - MIB]);
    bench.agent("add cut").fails(Kind::Verification).saying("is truncated");
    [64 << 10, 128 << 10].into_iter().for_each(|header| bytes[header + 100] ^= 1);
    bench.write("bad", &bytes);
    bench.agent("add bad").fails(Kind::Verification).saying("wrong checksum");
}

#[test]
fn a_descriptor_may_have_any_line_ends_and_the_encoding_that_it_declares() {
    let bench = Bench::new();
    let image = bench.add("raw");
    bench.sh("cp raw 'café €'; cp raw ディスク");
    for (encoding, name, line_end) in
        [("windows-1252", "'café €'", r"\n"), ("Shift_JIS", "ディスク", r"\r"), ("UTF-8", "'café €'", r"\r")]
    {
        bench.sh(&format!(
            r#"printf '# Disk DescriptorFile\nversion=1\nencoding="{encoding}"\nCID=1\nparentCID=ffffffff\nRW %s FLAT "%s" 0\n' \
            $(($(stat -c %s raw) / 512)) {name} | tr '\n' '{line_end}' | iconv -f UTF-8 -t {encoding} > disk.vmdk"#
        ));
        assert_eq!(bench.add("disk.vmdk"), image, "{encoding}");
    }
}

#[test]
fn a_virtualbox_snapshot_is_no_whole_disk_even_if_it_was_once_taken_for_one() {
    let bench = Bench::new();
    for (name, parent) in [("base", "00000000"), ("snapshot", "2ebfd8e9")] {
        bench.sh(&format!("qemu-img convert -O vmdk raw {name}"));
        let end = 512 + bench.read(name)[512..].iter().position(|&byte| byte == 0).unwrap();
        let line = format!("ddb.uuid.parent=\"{parent}-0000-0000-0000-000000000000\"\n");
        disk::patch(&bench.path(name), end as u64, line.as_bytes());
    }
    assert_eq!(bench.add("base"), bench.add("raw"));
    bench.agent("add snapshot").fails(Kind::Usage).saying("VirtualBox snapshot");

    // The first release left a record of it as a VMDK, with the file's stamp.
    let record = bench.dev.library().join(format!("records/{}.json", bench.add("snapshot --format raw")));
    fs::write(&record, fs::read_to_string(&record).unwrap().replace("\"raw\"", "\"vmdk\"")).unwrap();
    bench.agent("add snapshot --format auto").fails(Kind::Usage).saying("VirtualBox snapshot");
}
