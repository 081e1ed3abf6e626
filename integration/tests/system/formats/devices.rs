//! Block devices as sources.

use blockferry_common::failure::Kind;
use blockferry_integration::{delivered, disk};

use super::Bench;

struct LoopDevice(String);

impl LoopDevice {
    fn over(bench: &Bench, file: &str) -> Self {
        Self(bench.sh(&format!("losetup --find --show {file}")).text())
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
