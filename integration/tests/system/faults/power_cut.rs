//! A copy of a mounted file system's device has only what was written out, as after a power cut.

use std::path::Path;

use blockferry_integration::{Daemon, Link, MIB, Program, Relay, args, delivered, disk, wait_until};
use rustix::process::Signal;

use super::{audit, bytes, image_of, mount::Mount, production};
use crate::lab;

/// With the tracker stopped nothing syncs, and the kernel's own write-back is half a minute away. Should it
/// come during the copy all the same, the copy is made again.
fn cut_power(tracker: &mut Daemon, device: &Path, copy: &Path) {
    tracker.signal(Signal::STOP);
    wait_until("a copy as of one moment", || {
        Program::new("cp").args(args!["--sparse=always", device, copy]).succeeds();
        disk::difference(device, copy).is_none()
    });
    tracker.kill();
}

#[test]
#[ignore = "needs root"]
fn after_a_power_cut_what_was_promised_is_there_and_the_push_resumes() {
    let lab = lab();
    let (device, copy) = (lab.path("device"), lab.path("copy"));
    disk::write_extents(&device, 160 * MIB as u64, [(0, [0])]);
    Program::new("mkfs.ext4").args(args!["-q", "-b", "4096", "-E", "lazy_itable_init=0", device]).succeeds();
    let mount = Mount::device(lab.path("disk"), &device);
    let mut tracker =
        lab.tracker_in(mount.path().join("tracker")).env("FERRY_LOG", "fail_point=trace").start();
    let relay = Relay::new(tracker.address(), Link::default());
    let dev = lab.site("dev", &relay.url());

    let contents =
        [disk::noise(1, MIB), [disk::noise(1, MIB), disk::noise(2, MIB)].concat(), disk::noise(3, 5 * MIB)];
    let images = [0, 1, 2].map(|index| dev.add(&lab.disk(&format!("{index}.img"), &contents[index])));
    let [available, staged, caught] = images.clone();
    let disks = audit::Disks::from_iter(images.into_iter().zip(contents));
    dev.agent(["push", &available, "--tag", "web:stable"]).succeeds();
    dev.agent(["push", &staged, "--stage"]).succeeds();

    relay.go_silent_after(4 * MIB as u64);
    let mut push = dev.agent(["push", &caught]).spawn();
    let partial = tracker.directory().join(format!("library/incoming/{caught}/image"));
    wait_until("some blocks to arrive", || {
        !relay.is_armed() && partial.exists() && disk::allocated(&partial) >= MIB as u64
    });
    wait_until("a sync to begin and end after the last write", || {
        let log = tracker.log();
        let since_write = log.rsplit_once("<target.write>").unwrap().1;
        since_write.split_once("<target.sync>").is_some_and(|(_, since)| since.contains("<target.sync.done>"))
    });
    cut_power(&mut tracker, &device, &copy);
    push.kill();
    relay.cut();
    relay.restore();
    drop(mount);

    let mount = Mount::device(lab.path("disk"), &copy);
    tracker.restart();
    let production = production(&lab, &tracker);
    let held = audit::assert_agreement(&production, "production", &disks);
    assert!(held.contains_key(&available) && held.contains_key(&staged) && held.len() == 2, "{held:#?}");
    assert_eq!(image_of(&dev.agent(["status", "web:stable"]).json()), available);
    disk::assert_holds(&production.library().join("tags/web:stable"), &disks[&available]);
    let pushed = dev.push(&caught);
    assert!(bytes(&pushed, "resumed") >= MIB, "{pushed:#}");

    // And again, the moment that the push has returned.
    cut_power(&mut tracker, &copy, &device);
    drop(mount);
    let _mount = Mount::device(lab.path("disk"), &device);
    disk::assert_holds(&delivered(&pushed, "production"), &disks[&caught]);
    tracker.restart();
    assert_eq!(audit::held(&production, "production").len(), 3);
    audit::assert_in_order(&production, "production", &disks);
    tracker.kill();
}
