//! File systems that are really full.

use blockferry_integration::{MIB, args, delivered, disk, wait_for};
use blockferry_model::failure::Kind;

use super::{audit, bytes, gate::Gate, image_of, mount::Mount, production};
use crate::lab;

#[test]
#[ignore = "needs root"]
fn a_disk_that_fills_mid_transfer_harms_no_image_and_the_push_resumes() {
    for options in [&[][..], &["--stage"]] {
        let lab = lab();
        let (mount, tracker) = (Mount::memory(lab.path("disk"), 24 * MIB), lab.tracker().start());
        let (dev, paris) = (
            lab.site("dev", &tracker.url()),
            lab.site_in(mount.path().join("library"), "paris", &tracker.url()),
        );
        let mut daemon = paris.daemon().start();
        let mut disks = audit::Disks::new();
        let [one, two] = [(1, MIB), (2, 8 * MIB)].map(|(seed, size)| {
            let image = dev.add(&lab.disk(&format!("{seed}.img"), &disk::noise(seed, size)));
            disks.insert(image.clone(), disk::noise(seed, size));
            image
        });
        dev.agent(["push", &one, "--to", "paris"]).succeeds();

        // The space goes after the receiver has made sure of it.
        let gate = Gate::at(&lab, "receive.planned");
        daemon.restart_with(|daemon| gate.arm(daemon));
        let push = dev.agent(["push", &two, "--to", "paris"]).args(options);
        let mut first = push.spawn();
        gate.pass_after(|| mount.fill(4 * MIB as u64));
        first.wait().failed(Kind::NoSpace).saying("make room");
        assert_eq!(Vec::from_iter(audit::assert_agreement(&paris, "paris", &disks).into_keys()), [one]);
        push.fails(Kind::NoSpace).saying("too little space at paris");

        mount.make_room();
        assert!(bytes(&push.json(), "resumed") >= MIB);
        assert_eq!(audit::held(&paris, "paris").len(), 2);
        audit::assert_in_order(&paris, "paris", &disks);
    }
}

#[test]
#[ignore = "needs root"]
fn images_can_be_removed_from_a_disk_with_no_byte_free() {
    let lab = lab();
    let (mount, tracker) = (Mount::memory(lab.path("disk"), 8 * MIB), lab.tracker().start());
    let edge = lab.site_in(mount.path().join("library"), "edge", &tracker.url());
    for (seed, options) in [(1, &[][..]), (2, &["--stage"])] {
        let image =
            production(&lab, &tracker).add(&lab.disk(&format!("{seed}.img"), &disk::noise(seed, MIB)));
        edge.agent(["pull", &image]).args(options).succeeds();
        mount.fill(0);
        edge.agent(["remove", &image]).succeeds();
        audit::assert_in_order(&edge, "edge", &audit::Disks::new());
        mount.make_room();
    }
}

#[test]
#[ignore = "needs root"]
fn a_tracker_whose_disk_is_full_says_so_and_goes_on_by_itself_once_there_is_room() {
    let lab = lab();
    // Too small for the space that RocksDB sets aside for its log, so the very next writes fail.
    let mount = Mount::memory(lab.path("disk"), 12 * MIB);
    let mut tracker = lab.tracker_in(mount.path().join("tracker")).start();
    let (dev, production) = (lab.site("dev", &tracker.url()), production(&lab, &tracker));
    let contents = [1, 2, 3].map(|seed| disk::noise(seed, 2 * MIB));
    let [one, two, three] = [0, 1, 2].map(|index| lab.disk(&format!("{index}.img"), &contents[index]));
    let pushed = dev.push(&one);

    // This transfer can neither end well nor record that it has failed.
    let gate = Gate::at(&lab, "receive.planned");
    tracker.restart_with(|tracker| gate.arm(tracker));
    let mut caught = dev.agent(args!["push", two]).spawn();
    gate.pass_after(|| {
        mount.fill(0);
        dev.agent(args!["push", three]).fails(Kind::NoSpace).saying("the tracker's disk is full");
    });
    caught.wait().failed(Kind::NoSpace);
    disk::assert_holds(&delivered(&pushed, "production"), &contents[0]);
    production.agent(["remove", &image_of(&pushed)]).succeeds();
    assert!(!delivered(&pushed, "production").exists());

    mount.resize(256 * MIB);
    let mut disks = audit::Disks::new();
    for (file, content) in [one, two, three].iter().zip(contents) {
        let pushed = wait_for("the tracker to recover", || {
            let outcome = dev.agent(args!["push", file, "--json"]).run();
            outcome.status.success().then(|| outcome.json())
        });
        disks.insert(image_of(&pushed), content);
    }
    audit::assert_in_order(&production, "production", &disks);
    tracker.restart();
    assert_eq!(audit::assert_agreement(&production, "production", &disks).len(), 3);
}
