//! Images that name other files.

use blockferry_integration::{delivered, disk};
use blockferry_model::failure::Kind;

use super::Bench;

#[test]
fn a_chain_of_mixed_formats_is_the_disk_that_qemu_flattens_it_to() {
    let bench = Bench::new();
    bench.sh(
        "mkdir 'a, b'; qemu-img convert -O vmdk -o subformat=monolithicFlat raw 'a, b/0'
        qemu-img create -f vmdk -b 0 -F vmdk 'a, b/1'; qemu-io 'a, b/1' -c 'write -P 1 1k 70k'
        qemu-img create -f qcow2 -b 'a, b/1' -F vmdk 2 6M; qemu-io 2 -c 'write -z 128k 64k' -c 'write -P 2 5M 512'
        qemu-img create -f qcow2 -o extended_l2=on -b \"$PWD/2\" -F qcow2 top; qemu-io top -c 'write -P 3 200k 3k'
        qemu-img convert top flat",
    );
    let pushed = bench.dev.push("top");
    disk::assert_same(&delivered(&pushed, "production"), &bench.path("flat"));
}

#[test]
fn vmdk_extents_that_qemu_would_skip_keep_their_place() {
    let bench = Bench::new();
    let extents = "RDONLY 8 FLAT \"raw\" 16\r\nRW 24 ZERO\r\nRW 8 VMFS \"raw\"\r\n";
    let text = format!("# Disk DescriptorFile\r\nversion=1\r\nCID=1\r\nparentCID=ffffffff\r\n{extents}");
    std::fs::write(bench.path("disk.vmdk"), text).unwrap();
    bench.lab.disk("expected", &[&bench.bytes[8192..12288], &[0; 12288], &bench.bytes[..4096]].concat());
    assert_eq!(bench.add("disk.vmdk"), bench.add("expected"));
}

#[test]
fn a_file_outside_the_images_directory_is_read_only_when_allowed() {
    let bench = Bench::new();
    let image = bench.add("raw");
    bench.sh(
        r#"mkdir -p vm/.hidden other; cp raw other; cp raw vm/.hidden; cd vm; ln -s ../other/raw link
        over() { qemu-img create -f qcow2 -b "$2" -F "${3:-raw}" "$1"; }
        over relative ../other/raw; over absolute "$PWD/../other/raw"; over linked link; over deep relative qcow2
        over hidden .hidden/raw; gzip -k relative; tar -cf tar absolute
        qemu-img convert -O qcow2 -o "data_file=$PWD/../other/data" ../raw data
        printf '# Disk DescriptorFile\nCID=1\nRW %s FLAT "../other/raw" 0\n' $(($(stat -c %s ../raw) / 512)) > extent"#,
    );
    for name in ["relative", "absolute", "linked", "deep", "hidden", "relative.gz", "tar", "data", "extent"] {
        let (role, directory) = match name {
            "data" => ("data file", "other"),
            "extent" => ("extent", "other"),
            "hidden" => ("backing file", "vm/.hidden"),
            _ => ("backing file", "other"),
        };
        let advice = format!("--allow-backing {}", bench.path(directory).canonicalize().unwrap().display());
        bench.agent(&format!("add vm/{name}")).fails(Kind::Denied).saying(role).saying(&advice);
        assert_eq!(bench.add(&format!("vm/{name} --allow-backing {directory}")), image, "{name}");
    }
    // What was allowed is remembered for reading the files again.
    bench.agent("verify raw").succeeds();
}

#[test]
fn a_refused_file_is_never_opened() {
    let bench = Bench::new();
    // Opening a pipe would wait for ever.
    bench.sh("mkdir vm; mkfifo pipe; qemu-img create -f qcow2 -u -b ../pipe -F raw vm/over 1M
        qemu-img create -f qcow2 -u -b \"file:$PWD/pipe\" -F raw vm/protocol 1M");
    bench.agent("add vm/over").fails(Kind::Denied).saying("../pipe");
    bench.agent("add vm/protocol").fails(Kind::Denied).saying("no local path");
}

#[test]
fn a_changed_or_vanished_backing_file_is_noticed_like_a_changed_file() {
    let bench = Bench::new();
    bench.sh("qemu-img create -f qcow2 -b raw -F raw over");
    let image = bench.add("over");
    assert_eq!(bench.agent("add over").json()["scanned"], false);
    assert_eq!(bench.dev.status(&image, "dev"), "available");

    disk::patch(&bench.path("raw"), 5000, b"changed");
    assert_ne!(bench.dev.status(&image, "dev"), "available");
    let pushed = bench.dev.push("over");
    disk::assert_same(&delivered(&pushed, "production"), &bench.path("raw"));

    // The same content under another name is still the image.
    let image = pushed["image"].as_str().unwrap();
    bench.sh("mv raw base; qemu-img rebase -u -b base -F raw over");
    bench.agent(&format!("verify {image}")).succeeds();
    assert_eq!(bench.dev.status(image, "dev"), "available");
    bench.sh("rm base");
    bench.agent(&format!("verify {image}")).fails(Kind::Verification);
    bench.agent("add over").fails(Kind::NotFound).saying("backing file base, which is missing");
}

#[test]
fn a_backing_file_of_no_given_format_is_raw_or_refused() {
    let bench = Bench::new();
    bench.sh("qemu-img convert -O qcow2 raw guests; for base in raw guests; do qemu-img create -f qcow2 -b $base -F raw over-$base; done");
    // Turns the header extension that gives the format into one that nobody knows.
    for overlay in ["over-raw", "over-guests"].map(|name| bench.path(name)) {
        let at = std::fs::read(&overlay).unwrap().windows(4).position(|kind| kind == b"\xe2\x79\x2a\xca");
        disk::patch(&overlay, at.unwrap() as u64, b"none");
    }
    assert_eq!(bench.add("over-raw"), bench.add("raw"));
    bench.agent("add over-guests").fails(Kind::Usage).saying("qemu-img rebase");
}

#[test]
fn a_file_that_backs_another_image_goes_only_with_it() {
    let bench = Bench::new();
    let base = bench.add("raw --copy");
    let images = bench.dev.library().join("images");
    let (images, file) = (images.display(), images.join(format!("{base}.img")));
    bench.sh(&format!(
        "qemu-img create -f qcow2 -b '{}' -F raw over; qemu-io over -c 'write 0 4k'",
        file.display()
    ));
    let overlay = bench.add(&format!("over --allow-backing {images}"));
    bench.agent("remove raw").fails(Kind::Conflict).saying("backing file");
    bench.agent("pin over").succeeds();
    assert!(bench.agent("prune --keep 0").json()["spared"][&base].is_string());
    assert_eq!(bench.dev.status(&overlay, "dev"), "available");

    bench.agent("unpin over").succeeds();
    bench.agent("remove raw over").succeeds();
    assert!(!file.exists());
}

#[test]
fn a_vhd_backs_an_overlay_only_through_a_raw_copy() {
    let bench = Bench::new();
    bench.sh(
        "qemu-img convert -O vpc -o force_size=on raw base; cp raw next; qemu-io -f raw next -c 'write 0 4k'",
    );
    bench.add("base next");
    let write = bench.agent("reconstitute next --parent base --format qcow2 --output over");
    write.fails(Kind::Usage).saying("--copy");
    bench.add("base --copy");
    write.succeeds();
    bench.sh("qemu-img compare -F raw over next");
}

#[test]
fn a_data_file_is_the_one_that_qemu_reads_from_the_same_directory() {
    let bench = Bench::new();
    bench.sh(
        "mkdir -p vm/vm; qemu-img convert -O qcow2 -o data_file=vm/data raw vm/top; qemu-img compare vm/top raw
        head -c 5M /dev/urandom > vm/vm/data; tar -cf packed --exclude vm/vm vm",
    );
    let image = bench.add("vm/top");
    // It is read again the same way from any other directory.
    bench.agent(&format!("verify {image}")).in_directory(bench.path("vm")).succeeds();
    assert_eq!([bench.add("packed"), bench.add("raw")], [&*image; 2]);

    bench.sh("cd vm; qemu-img convert top ../other");
    let from_within = bench.agent("add top").in_directory(bench.path("vm")).succeeds().text();
    assert_eq!(from_within, bench.add("other"));
    assert_ne!(from_within, image);

    // Where qemu finds none, it lies beside the image. One that qemu finds must be allowed like any other.
    bench.sh("cd vm; qemu-img convert -O qcow2 -o data_file=data2 ../raw second");
    assert_eq!(bench.add("vm/second"), image);
    bench.sh("cp other data2");
    bench.agent("add vm/second").fails(Kind::Denied).saying("run this in the image's directory");
}

#[test]
fn names_count_from_a_link_as_they_do_in_qemu() {
    let bench = Bench::new();
    bench.sh(
        "mkdir store vm bare; cp raw store/base; head -c $(stat -c %s raw) /dev/urandom > vm/base
        qemu-img create -f qcow2 -b base -F raw store/top; ln -s ../store/top vm/link; ln -s ../store/top bare/link
        qemu-img create -f qcow2 -b link -F qcow2 vm/over; qemu-img convert vm/link flat; qemu-img compare vm/over flat",
    );
    let through_link = bench.add("vm/link");
    bench.agent(&format!("verify {through_link}")).succeeds();
    assert_eq!(bench.agent("add vm/link").json()["scanned"], false);
    assert_eq!([bench.add("flat"), bench.add("vm/over --allow-backing store")], [&*through_link; 2]);
    // qemu finds nothing beside the last link.
    assert_eq!([bench.add("store/top"), bench.add("bare/link")], [bench.add("raw"), bench.add("raw")]);
}
