//! Blocks that are damaged on the way never become available.

use std::iter;

use blockferry_integration::{Port, delivered, disk};
use blockferry_model::failure::Kind;

use crate::{
    fleet::{Fleet, agent, bytes, files_in},
    liar::{Damage, Liar},
};

/// Each with the name of the image that it is done to.
const DAMAGE: [(&str, Damage); 3] =
    [("flip", Damage::FlippedBit), ("swap", Damage::SwappedBlocks), ("drop", Damage::DroppedBlock)];

fn behind_a_liar() -> (Fleet, Liar) {
    let front = Port::reserve();
    let fleet = Fleet::with_options(&["--advertise", &front.url()]);
    let liar = Liar::new(front, fleet.tracker.url());
    (fleet, liar)
}

/// The first block comes twice, so the XOR checksum stays right whatever becomes of it.
fn content(seed: u64) -> Vec<u8> {
    disk::blocks((1..60).chain([1]).map(|label| seed * 100 + label))
}

#[test]
fn damage_that_goes_on_fails_the_push_and_publishes_nothing() {
    let (fleet, liar) = behind_a_liar();
    for (seed, (name, damage)) in (0..).zip(DAMAGE) {
        let image = fleet.build(name, &content(seed));
        liar.tell(iter::repeat(damage));
        for options in ["", " --stage"] {
            let push = agent(&fleet.dev, &format!("push {image} --compression 0{options}"));
            push.fails(Kind::Verification).saying(&image);
            assert_eq!(fleet.dev.status(&image, "production"), "absent");
        }
    }
    assert_eq!(files_in(&fleet.production, "images").len(), 0);

    // What those attempts left behind is not trusted either.
    liar.tell([]);
    for (seed, (name, _)) in (0..).zip(DAMAGE) {
        disk::assert_holds(&delivered(&fleet.dev.push(name), "production"), &content(seed));
    }
}

#[test]
fn damage_that_happens_once_is_repaired() {
    let (fleet, liar) = behind_a_liar();
    for (seed, (name, damage)) in (0..).zip(DAMAGE) {
        let image = fleet.build(name, &content(seed));
        liar.tell([damage]);
        let pushed = fleet.dev.agent(["push", &image, "--compression", "0"]).json();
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
