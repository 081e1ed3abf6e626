//! Block devices as sources, and as outputs after that.

use blockferry_integration::{MIB, delivered, disk};
use blockferry_model::failure::Kind;

use super::Bench;

struct LoopDevice(String);

impl LoopDevice {
    fn over(bench: &Bench, file: &str) -> Self {
        Self(
            crate::taking_a_loop_device("losetup")
                .args(["--find", "--show"])
                .args([bench.path(file)])
                .succeeds()
                .text(),
        )
    }
}

impl Drop for LoopDevice {
    fn drop(&mut self) {
        std::process::Command::new("losetup").args(["--detach", &self.0]).status().ok();
    }
}

#[test]
#[ignore = "needs root"]
fn a_device_is_read_in_place_and_a_write_to_it_is_noticed() {
    let bench = Bench::new();
    let device = LoopDevice::over(&bench, "raw");
    let pushed = bench.dev.push(&device.0);
    let image = pushed["image"].as_str().unwrap();
    disk::assert_holds(&delivered(&pushed, "production"), &bench.bytes);
    assert_eq!(delivered(&bench.agent(&format!("status {image}")).json(), "dev").to_str(), Some(&*device.0));

    bench.sh(&format!("echo changed | dd of={} bs=4k seek=1 conv=fsync", device.0));
    assert_ne!(bench.dev.status(image, "dev"), "available");
    disk::assert_same(&delivered(&bench.dev.push(&device.0), "production"), &bench.path("raw"));
    // Another machine may write to shared storage unseen.
    assert_eq!(bench.agent(&format!("add {}", device.0)).json()["scanned"], true);

    let claim = rustix::fs::OFlags::RDONLY | rustix::fs::OFlags::EXCL | rustix::fs::OFlags::CLOEXEC;
    let _claimed = rustix::fs::open(&device.0, claim, rustix::fs::Mode::empty()).unwrap();
    bench.agent(&format!("add {}", device.0)).fails(Kind::Conflict).saying("is in use");
}

#[test]
#[ignore = "needs root"]
fn a_qcow2_on_a_device_is_read_but_may_not_name_its_neighbours() {
    let bench = Bench::new();
    let base = LoopDevice::over(&bench, "raw");
    bench.sh(&format!("qemu-img create -f qcow2 -b {} -F raw over; truncate -s 1M over", base.0));
    let over = LoopDevice::over(&bench, "over");
    bench.agent(&format!("add {}", over.0)).fails(Kind::Denied).saying(&base.0);
    assert_eq!(bench.add(&format!("{} --allow-backing {}", over.0, base.0)), bench.add("raw"));
}

#[test]
#[ignore = "needs root"]
fn a_device_that_was_added_takes_an_output_once_it_no_longer_holds_the_image() {
    let bench = Bench::new();
    let old = disk::noise(9, 5 * MIB);
    bench.lab.disk("first", &old);
    bench.add("raw");
    let device = LoopDevice::over(&bench, "first");
    bench.add(&device.0);
    let write = bench.agent(&format!("reconstitute raw --force --output {}", device.0));
    write.fails(Kind::Usage).saying("library's files");
    // The same bytes again give it a new stamp, as a reboot does.
    bench.sh(&format!("dd if=first of={} bs=4k count=1 conv=fsync", device.0));
    write.fails(Kind::Usage).saying("library's files");
    disk::assert_holds(&bench.path("first"), &old);

    // To detach it would let another test take its number, so the disk under it is exchanged in place.
    bench.sh(&format!(
        "truncate -s 0 first; truncate -s 6M first; losetup -c {0}; blockdev --flushbufs {0}",
        device.0
    ));
    write.succeeds();
    bench.sh(&format!("cmp -n {} raw first", bench.bytes.len()));
}

#[test]
#[ignore = "needs root"]
fn a_loop_device_is_no_way_to_overwrite_a_file_of_the_library() {
    let bench = Bench::new();
    bench.lab.disk("small", &disk::noise(9, MIB));
    bench.add("raw small");
    let device = LoopDevice::over(&bench, "raw");
    let write = bench.agent(&format!("reconstitute small --force --output {}", device.0));
    write.fails(Kind::Usage).saying("library's files");
    disk::assert_holds(&bench.path("raw"), &bench.bytes);
}

#[test]
#[ignore = "needs root"]
fn a_file_under_a_loop_device_is_not_replaced_while_that_is_in_use() {
    let bench = Bench::new();
    let old = disk::noise(9, MIB);
    bench.lab.disk("busy", &old);
    bench.add("raw");
    let device = LoopDevice::over(&bench, "busy");
    let write = bench.agent("reconstitute raw --force --output busy");
    // A mounted file system holds its device in this way.
    let claim = rustix::fs::OFlags::RDONLY | rustix::fs::OFlags::EXCL | rustix::fs::OFlags::CLOEXEC;
    let claimed = rustix::fs::open(&device.0, claim, rustix::fs::Mode::empty()).unwrap();
    write.fails(Kind::Conflict).saying(&device.0);
    disk::assert_holds(&bench.path("busy"), &old);
    drop(claimed);
    write.succeeds().saying(&device.0).saying("goes on with the old file");
}

#[test]
#[ignore = "needs root"]
fn a_device_that_holds_an_earlier_release_gets_only_what_differs() {
    let (bench, old) = (Bench::new(), [disk::noise(1, 4 * MIB), vec![0; MIB], disk::noise(2, MIB)].concat());
    let mut new = old[..5 * MIB + 512].to_vec();
    new[MIB] ^= 1;
    new[2 * MIB..][..2 * disk::BLOCK].fill(0);
    new[4 * MIB + 9] = 1;
    bench.lab.disk("volume", &old);
    bench.lab.disk("next", &new);
    bench.add("next");
    let device = LoopDevice::over(&bench, "volume");
    let written = || {
        let counts =
            std::fs::read_to_string(format!("/sys/block/{}/stat", &device.0["/dev/".len()..])).unwrap();
        512 * counts.split_whitespace().nth(6).unwrap().parse::<usize>().unwrap()
    };
    let before = written();
    bench.agent(&format!("reconstitute next --force --output {}", device.0)).succeeds();
    assert!((2 * disk::BLOCK..=4 * disk::BLOCK).contains(&(written() - before)), "{}", written() - before);
    disk::assert_holds(&bench.path("volume"), &[&new, &old[new.len()..]].concat());
}
