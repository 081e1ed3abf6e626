//! File systems that the kernel has worked on.

use blockferry_integration::{MIB, delivered, disk};

use super::Bench;

/// How to make each, and how to check it.
const KINDS: [(&str, &str); 2] =
    [("mkfs.ext4 -q", "e2fsck -fn"), ("mkfs.xfs -q -m rmapbt=1", "xfs_repair -n")];

/// Runs `work` in the file system. The mount is in a namespace of its own, so a failure leaves none behind.
fn mounted(bench: &Bench, file: &str, options: &str, work: &str) -> String {
    let mount = format!("mkdir -p mnt; flock /dev/loop-control mount -o loop,{options} {file} mnt");
    bench.write("guest", format!("{mount}\n(cd mnt\n{work}\n)\numount mnt\n"));
    bench.sh("unshare --mount bash -euo pipefail guest").text()
}

#[test]
#[ignore = "needs root"]
fn a_guest_that_wrote_and_deleted_500_mb_costs_within_2_mb_of_one_that_did_not() {
    for (mkfs, _) in KINDS {
        let wires =
            ["true", "head -c 500M /dev/urandom | split -b 10M - noise; sync -f .; rm noise*"].map(|work| {
                let bench = Bench::new();
                bench.sh(&format!("truncate -s 1G disk; {mkfs} disk"));
                mounted(&bench, "disk", "rw", &format!("cp ../raw .; {work}"));
                assert_eq!(disk::allocated(&bench.path("disk")) > 500 * MIB as u64, work != "true");
                bench.agent("push disk --trim").json()["bytes"]["wire"].as_u64().unwrap()
            });
        println!("{mkfs}: {wires:?}");
        assert!(wires[0].abs_diff(wires[1]) < 2_000_000, "{mkfs}: {wires:?}");
    }
}

/// Enough small files, holes and attributes to give every tree more than one level.
const AGE: &str = r#"python3 - <<'END'
import os, random
random.seed(1)
os.mkdir("many")
for number in range(3000):
    with open(f"many/{number}", "wb") as file:
        file.write(random.randbytes(random.randrange(1, 9000)))
with open("holes", "wb") as file:
    file.write(random.randbytes(16 << 20))
os.setxattr("holes", "user.long", random.randbytes(900))
os.symlink("far/" * 200, "link")
os.mknod("null", 0o20666, os.makedev(1, 3))
with open("holes", "r+b") as file:
    for block in range(0, 4096, 2):
        os.pwrite(file.fileno(), bytes(4096), block * 4096)
END
sync -f .; fallocate --dig-holes holes; cp --reflink=auto holes twin; fallocate -l 1M reserved; rm many/*[02468]"#;
const SUMS: &str = "tar c --xattrs --sort=name --pax-option=delete=atime . | sha1sum";

#[test]
#[ignore = "needs root"]
fn an_aged_file_system_keeps_every_file_and_a_mounted_one_is_left_whole() {
    for (mkfs, fsck) in KINDS {
        let bench = Bench::new();
        bench.sh(&format!("truncate -s 320M disk; {mkfs} disk"));
        mounted(&bench, "disk", "rw", &format!("{AGE}; sync -f .; cp --sparse=always ../disk ../running"));
        let pushed = bench.agent("push disk --trim").json();
        assert_eq!(pushed["warnings"], serde_json::json!([]), "{mkfs}");
        let result = delivered(&pushed, "production");
        assert!(
            disk::data_bytes(&result) + 2 * (MIB as u64) < disk::data_bytes(&bench.path("disk")),
            "{mkfs}"
        );
        bench.sh(&format!("cp --sparse=always {} result; {fsck} result", result.display()));
        assert_eq!(mounted(&bench, "result", "ro", SUMS), mounted(&bench, "disk", "ro", SUMS), "{mkfs}");

        let running = bench.agent("add running --trim").json();
        assert!(running["warnings"][0].as_str().unwrap().contains("has not been replayed"), "{running}");
        assert_eq!(running["image"], bench.add("running"));
    }
}
