//! One guest disk has one uuid, however it was saved.

use blockferry_integration::{MIB, delivered, disk, wait_until};
use blockferry_model::failure::Kind;

use super::Bench;

#[test]
fn every_format_has_the_raw_uuid_and_is_read_in_place() {
    let bench = Bench::new();
    let image = bench.add("raw");
    for (index, options) in [
        "qcow2",
        "qcow2 -o compat=0.10",
        "qcow2 -o cluster_size=512",
        "qcow2 -o cluster_size=2M,preallocation=metadata",
        "qcow2 -c",
        "qcow2 -c -o compression_type=zstd",
        "qcow2 -o extended_l2=on",
        "qcow2 -o data_file=data",
        "vmdk",
        "vmdk -o subformat=streamOptimized",
        "vmdk -o subformat=monolithicFlat",
        "vmdk -o subformat=twoGbMaxExtentSparse",
        "vpc -o force_size=on",
        "vpc -o force_size=on,subformat=fixed",
        "vhdx -o block_size=1M",
        "vdi",
        "vdi -o static=on",
    ]
    .iter()
    .enumerate()
    {
        bench.sh(&format!("qemu-img convert -O {options} raw {index}.img"));
        assert_eq!(bench.add(&format!("{index}.img")), image, "{options}");
    }
    assert_eq!(bench.dev.library().join("images").read_dir().unwrap().count(), 0);
    bench.agent("verify raw").succeeds();
}

#[test]
fn a_vhdx_is_read_past_its_first_chunk_and_a_vmdk_past_its_first_extent() {
    let bench = Bench::new();
    disk::write_extents(
        &bench.path("big"),
        9 << 30,
        [0, (2 << 30) - 4096, (4 << 30) - 4096, 8 << 30].map(|at| (at, disk::noise(at, 8192))),
    );
    bench.sh("qemu-img convert -O vhdx -o block_size=1M big big.vhdx; qemu-img convert -O vmdk -o subformat=twoGbMaxExtentSparse big big.vmdk");
    assert_eq!([bench.add("big.vhdx"), bench.add("big.vmdk")], [bench.add("big"), bench.add("big")]);
}

#[test]
fn every_packing_has_the_raw_uuid_and_is_unpacked_sparse_once() {
    let bench = Bench::new();
    let image = bench.add("raw");
    bench.sh(
        "qemu-img convert -O qcow2 raw q; qemu-img convert -O vpc -o force_size=on,subformat=fixed raw fixed
        qemu-img convert -O vmdk -o subformat=streamOptimized raw disk1.vmdk; gzip -k disk1.vmdk
        mkdir vm; qemu-img convert -O vmdk -o subformat=monolithicFlat raw vm/flat.vmdk
        qemu-img create -f qcow2 -b q -F qcow2 over; echo '<Envelope/>' > vm.ovf; head -c 8192 /dev/urandom > vm.nvram",
    );
    for (index, line) in [
        "gzip -1 < raw",
        "xz -0 -T2 --block-size=1M < raw",
        "zstd --long=31 < raw",
        "head -c 1000 raw | gzip; tail -c +1001 raw | gzip",
        "head -c 1000 raw | xz; tail -c +1001 raw | xz -0",
        "pzstd -c raw",
        "xz -0 < q",
        "zstd < fixed | gzip",
        "gzip < over",
        "tar -c raw",
        "tar -czS --format=gnu raw vm.ovf",
        "tar -cS --format=posix vm.ovf raw",
        "tar -c --format=ustar vm.ovf disk1.vmdk vm.nvram",
        "tar -c vm.ovf disk1.vmdk.gz",
        "tar -c --zstd ./vm",
        "tar -c over q",
    ]
    .iter()
    .enumerate()
    {
        bench.sh(&format!("({line}) > packed"));
        let site = bench.site(&format!("site{index}"));
        let added = site.agent(["add", "packed"]).json();
        assert_eq!(added["image"], *image, "{line}");
        let images: Vec<_> =
            site.library().join("images").read_dir().unwrap().map(|entry| entry.unwrap().path()).collect();
        assert_eq!(images.len(), 1, "{line}");
        disk::assert_holds(&images[0], &bench.bytes);
        assert!(disk::allocated(&images[0]) < MIB as u64, "{line}");
        // Its backing file may change while it does not.
        assert_eq!(site.agent(["add", "packed"]).json()["scanned"], *line == "gzip < over", "{line}");
    }
}

#[test]
fn standard_input_takes_any_form_but_not_nothing() {
    let bench = Bench::new();
    bench.sh("qemu-img convert -O qcow2 raw q; gzip q; touch empty");
    assert_eq!(String::from_utf8_lossy(&bench.pipe("raw", "add -").stdout).trim(), bench.add("raw"));
    assert!(bench.pipe("q.gz", "push - --name piped").status.success());
    disk::assert_holds(&delivered(&bench.agent("status piped").json(), "production"), &bench.bytes);
    assert!(
        String::from_utf8_lossy(&bench.pipe("empty", "add -").stderr).contains("standard input is empty")
    );
}

#[test]
fn a_compressed_qcow2_shares_its_blocks_with_a_raw_disk_both_ways() {
    let bench = Bench::new();
    bench.dev.push("raw");
    let next = [&disk::noise(9, 8192), &bench.bytes[..]].concat();
    bench.lab.disk("next", &next);
    bench.sh("qemu-img convert -c -O qcow2 next next.img");
    let pushed = bench.site("builder").push("next.img");
    assert_eq!(pushed["bytes"]["missing"], 8192);
    disk::assert_holds(&delivered(&pushed, "production"), &next);

    let edge = bench.site("edge");
    edge.add(&bench.path("next.img"));
    let pulled = edge.agent(["pull", "raw"]).json();
    assert_eq!(pulled["bytes"]["missing"], 0);
    disk::assert_holds(&delivered(&pulled, "edge"), &bench.bytes);
}

#[test]
fn a_disk_declared_raw_is_never_probed_even_after_it_changes_or_travels() {
    let bench = Bench::new();
    bench.add("raw --format raw");
    bench.sh("qemu-img create -f qcow2 header 1M; dd if=header of=raw conv=notrunc; gzip -k raw");
    bench.agent("verify raw").fails(Kind::Verification);
    let pushed = bench.dev.push("raw");
    let (image, arrived) = (pushed["image"].as_str().unwrap(), delivered(&pushed, "production"));
    disk::assert_same(&arrived, &bench.path("raw"));
    disk::assert_same(&delivered(&bench.site("edge").agent(["pull", image]).json(), "edge"), &arrived);
    assert_eq!(
        bench.site("edge").add(&bench.site("edge").library().join(format!("images/{image}.img"))),
        image
    );
    assert_eq!(bench.add("raw.gz --format raw.gz"), image);
    assert_ne!(bench.add("raw.gz --format raw"), image);
    assert_ne!(bench.add("raw --format auto"), image);
    bench.agent("add raw --format vdi").fails(Kind::Usage).saying("was declared vdi");
}

#[test]
fn a_fixed_vhd_whose_guest_wrote_a_header_must_be_declared() {
    let bench = Bench::new();
    bench.sh("qemu-img create -f qcow2 header 1M; dd if=header of=raw conv=notrunc; qemu-img convert -f raw -O vpc -o force_size=on,subformat=fixed raw vhd");
    bench.agent("add vhd").fails(Kind::Usage).saying("say which with --format");
    assert_eq!(bench.add("vhd --format vhd"), bench.add("raw --format raw"));
}

#[test]
fn a_mixed_store_gives_its_disks_and_not_their_extents() {
    let bench = Bench::new();
    bench.sh(
        "mkdir store; cd store; qemu-img convert -O qcow2 ../raw base; qemu-img create -f qcow2 -b base -F qcow2 over
        qemu-img convert -O vmdk -o subformat=twoGbMaxExtentSparse ../raw split.vmdk; xz -0 < ../raw > raw.xz; cp ../raw .",
    );
    let added = bench.agent("add store").json();
    let rows = added["images"].as_array().unwrap();
    let paths: Vec<_> = rows.iter().map(|row| row["path"].as_str().unwrap()).collect();
    assert_eq!(paths, ["store/base", "store/over", "store/raw", "store/raw.xz", "store/split.vmdk"]);
    assert!(rows.iter().all(|row| row["image"] == rows[2]["image"]));
    bench.agent("add store/split-s001.vmdk").fails(Kind::Usage).saying("one extent of a split VMDK");
}

#[test]
fn raw_needs_no_qemu_and_the_rest_names_its_package() {
    let bench = Bench::new();
    bench.sh("qemu-img convert -O qcow2 raw q; gzip -k raw");
    let bare = bench.dev.with_env("PATH", bench.path("nothing"));
    bare.agent(["add", "raw", "raw.gz"]).succeeds();
    bare.agent(["reconstitute", "raw", "-o", "out", "--format", "qcow2"]).succeeds();
    bare.agent(["add", "q"]).fails(Kind::Other).saying("qemu-utils");
    bare.agent(["reconstitute", "raw", "-o", "vdi", "--format", "vdi"])
        .fails(Kind::Other)
        .saying("qemu-utils");
}

#[test]
fn qemu_nbd_dies_with_a_killed_agent_even_before_it_is_dialled() {
    let bench = Bench::new();
    // It serves on a socket that the agent does not look for, so no hang-up tells it to go.
    bench.sh(
        r#"qemu-img convert -O qcow2 raw q; mkdir bin
        printf '#!/bin/sh\nexec %s "$@" --socket /proc/self/cwd/other --pid-file %s/pid\n' "$(command -v qemu-nbd)" "$PWD" > bin/qemu-nbd
        chmod +x bin/qemu-nbd"#,
    );
    let mut agent =
        bench.agent("add q").env("PATH", bench.path("bin")).env("TMPDIR", bench.path("bin")).spawn();
    let pid = || std::fs::read_to_string(bench.path("pid")).unwrap_or_default();
    wait_until("qemu-nbd to start", || pid().ends_with('\n'));
    let command_line = format!("/proc/{}/cmdline", pid().trim());
    let is_running = || std::fs::read(&command_line).is_ok_and(|line| !line.is_empty());
    assert!(is_running());
    agent.kill();
    wait_until("qemu-nbd to end", || !is_running());
}
