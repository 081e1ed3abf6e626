//! `add` says what is on a disk, and warns of one that seems to be none, or cut.

use blockferry_integration::{MIB, disk};
use serde_json::{Value, json};

use super::Bench;

fn warnings(added: &Value) -> String {
    added["warnings"].as_array().unwrap().iter().map(|warning| warning.as_str().unwrap()).collect()
}

fn each(added: &Value, list: &str, fields: [&str; 3]) -> Vec<[Value; 3]> {
    added["found"][list]
        .as_array()
        .unwrap()
        .iter()
        .map(|row| fields.map(|field| row[field].clone()))
        .collect()
}

#[test]
fn partitions_are_those_that_fdisk_made() {
    let bench = Bench::new();
    let logical = r"n\np\n1\n\n+1M\nn\ne\n2\n\n\nn\nl\n\n+1M\nn\nl\n\n+1M\nn\nl\n\n+4M\n";
    let scattered = r"n\n1\n\n+1M\nn\n3\n\n+2M\nn\n7\n\n+4M\n";
    for (table, keys, sector, last) in [
        ("mbr", logical, 512, 7),
        ("mbr", logical, 4096, 7),
        ("gpt", scattered, 512, 7),
        ("gpt", scattered, 4096, 7),
    ] {
        let label = if table == "gpt" { 'g' } else { 'o' };
        let listed = bench.sh(&format!(
            r"rm -f disk; truncate -s 16M disk; printf '{label}\n{keys}w\n' | fdisk -b {sector} disk > /dev/null
            fdisk -b {sector} -l -o Device,Start,Sectors disk | sed -n 's/^disk//p'"
        ));
        let made = Vec::from_iter(listed.text().lines().map(|line| {
            let numbers = Vec::from_iter(line.split_whitespace().map(|word| word.parse::<u64>().unwrap()));
            [numbers[0], numbers[1] * sector, numbers[2] * sector].map(Value::from)
        }));
        let offset = &made.last().unwrap()[1];
        bench.sh(&format!(
            "mkfs.ext4 -qF -E offset={offset} disk 4M; qemu-img convert -O qcow2 disk disk.qcow2"
        ));
        let added = bench.agent("add disk.qcow2").json();
        assert_eq!(added["found"]["table"], table);
        assert_eq!(each(&added, "partitions", ["number", "offset", "length"]), made, "{table} {sector}");
        assert_eq!(
            added["found"]["file_systems"],
            json!([{"kind": "ext4", "partition": last, "offset": offset, "length": 4 * MIB}])
        );
        assert_eq!(warnings(&added), "");

        bench.sh(&format!("truncate -s $(({offset} + 1048576)) disk"));
        assert!(warnings(&bench.agent("add disk").json()).contains("looks cut short"), "{table} {sector}");
    }
}

#[test]
fn a_bare_file_system_is_named_and_held_against_the_files_length() {
    let bench = Bench::new();
    bench.make_real_disks();
    for (kind, size, line) in [
        ("ext2", "4M", "mkfs.ext2 -q disk"),
        ("ext3", "8M", "mkfs.ext3 -q disk"),
        ("ext4", "16M", "mkfs.ext4 -q -b 4096 -O 64bit disk"),
        ("xfs", "300M", "mkfs.xfs -q disk"),
        ("btrfs", "128M", "mkfs.btrfs -q disk"),
        ("fat", "1440K", "mkfs.fat disk"),
        ("fat", "64M", "mkfs.fat -F 32 disk"),
        ("exfat", "8M", "mkfs.exfat disk"),
        ("ntfs", "4M", "mkntfs -qFf disk"),
        ("swap", "4M", "mkswap disk"),
        ("squashfs", "0", "mksquashfs tree disk -noappend -quiet"),
        ("iso9660", "0", "cp live.iso disk"),
    ] {
        bench.sh(&format!("rm -f disk; truncate -s {size} disk; {line}"));
        let (added, size) = (bench.agent("add disk").json(), bench.length("disk"));
        assert_eq!((&added["found"]["table"], &*warnings(&added)), (&Value::Null, ""), "{line}");
        let [[found, offset, length]] = &each(&added, "file_systems", ["kind", "offset", "length"])[..]
        else {
            panic!("{added}")
        };
        assert_eq!((found, offset), (&json!(kind), &json!(0)));
        assert!((size - 4096..=size).contains(&length.as_u64().unwrap()), "{line}: {length}");

        bench.sh("truncate -s -8K disk");
        assert!(
            warnings(&bench.agent("add disk").json()).contains(&format!("its {kind} file system ends past")),
            "{line}"
        );
    }
}

#[test]
fn what_was_found_is_told_beside_the_uuid_even_when_nothing_is_scanned() {
    let bench = Bench::new();
    bench.make_real_disks();
    bench.sh(
        "gzip -k disk.img; truncate -s 4M luks; echo secret | cryptsetup -q luksFormat --type luks1 --pbkdf-force-iterations 1000 luks
        mkfs.fat -C efi 1440; xorriso -as mkisofs -quiet -o hybrid -append_partition 2 0xef efi tree",
    );
    // LVM's tools need a block device. A label has the offset of a header, which has the device's size after a uuid.
    let label = [
        &b"LABELONE\x01\0\0\0\0\0\0\0\0\0\0\0\x20\0\0\0LVM2 001"[..],
        &[b'u'; 32],
        &(MIB as u64).to_le_bytes(),
    ];
    disk::write_extents(&bench.path("lvm"), MIB as u64, [(512, label.concat())]);
    for (file, line) in [
        ("disk.img", "found MBR with 1 partition (ext4)"),
        ("disk.img.gz", "found MBR with 1 partition (ext4)"),
        ("hybrid", "found iso9660, and MBR with 2 partitions (fat)"),
        ("luks", "found luks, with no partition table"),
        ("lvm", "found lvm, with no partition table"),
        ("raw", "warning: found no partition table or file system in raw; make sure that it is a disk"),
    ] {
        let (first, again) =
            (bench.agent(&format!("add {file}")).succeeds(), bench.agent(&format!("add {file}")).succeeds());
        assert_eq!([first.stderr.lines().last(), again.stderr.lines().last()], [Some(line); 2]);
        let known = bench.agent(&format!("add {file}")).json();
        assert_eq!((&known["image"], &known["scanned"]), (&json!(first.text()), &json!(false)));
        assert_eq!(warnings(&known).is_empty(), file != "raw");
    }
    bench.sh("touch empty");
    assert!(warnings(&bench.agent("add empty").json()).contains("moves no tag"));
    assert_eq!(warnings(&bench.agent("add empty --format raw").json()), "empty is empty");
}
