//! Blocks that are damaged on the way never become available.

use blockferry_integration::{delivered, disk};
use blockferry_model::failure::Kind;

use crate::fleet::{Fleet, agent, bytes, files_in};

/// A flipped bit, two blocks swapped, and a block dropped.
const DAMAGE: [&str; 3] = ["flip", "swap", "drop"];

/// The first block comes twice, so the XOR checksum stays right whatever becomes of it.
fn content(seed: u64) -> Vec<u8> {
    disk::blocks((1..60).chain([1]).map(|label| seed * 100 + label))
}

#[test]
fn damage_that_goes_on_fails_the_push_and_publishes_nothing() {
    let fleet = Fleet::new();
    for (seed, damage) in (0..).zip(DAMAGE) {
        let image = fleet.build(damage, &content(seed));
        for options in ["", " --stage"] {
            let push = agent(&fleet.dev, &format!("push {image}{options}"));
            push.faults(&format!("send.blocks=return({damage})")).fails(Kind::Verification).saying(&image);
            assert_eq!(fleet.dev.status(&image, "production"), "absent");
        }
    }
    assert_eq!(files_in(&fleet.production, "images").len(), 0);

    // What those attempts left behind is not trusted either.
    for (seed, damage) in (0..).zip(DAMAGE) {
        disk::assert_holds(&delivered(&fleet.dev.push(damage), "production"), &content(seed));
    }
}

#[test]
fn damage_that_happens_once_is_repaired() {
    let fleet = Fleet::new();
    for (seed, damage) in (0..).zip(DAMAGE) {
        let image = fleet.build(damage, &content(seed));
        let pushed =
            fleet.dev.agent(["push", &image]).faults(&format!("send.blocks=1*return({damage})")).json();
        disk::assert_holds(&delivered(&pushed, "production"), &content(seed));
        assert!(bytes(&pushed, "repaired") > 0, "{pushed}");
    }
}

#[test]
fn a_file_has_no_name_until_it_is_verified() {
    let mut fleet = Fleet::new();
    let image = fleet.build("web.img", &content(0));
    let holds = [("receive.complete", "complete"), ("receive.verified", "verified")];
    for (point, status) in holds {
        fleet.tracker.restart_with(|tracker| tracker.faults(&format!("{point}=pause")));
        let _push = fleet.dev.agent(["push", &image]).spawn();
        blockferry_integration::wait_until(status, || fleet.dev.status(&image, "production") == status);
        assert_eq!(files_in(&fleet.production, "images").len(), 0);
    }
    fleet.tracker.restart();
    disk::assert_holds(&delivered(&fleet.dev.push(&image), "production"), &content(0));
}
