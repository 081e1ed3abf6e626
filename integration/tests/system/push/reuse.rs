//! A push sends only what the destination lacks, and says truly what it cost.

use std::{fs, os::unix::fs::PermissionsExt};

use blockferry_integration::{BLOCK, Link, MIB, Relay, delivered, disk};

use crate::fleet::{Fleet, bytes, files_in};

#[test]
fn blocks_come_from_every_image_that_the_destination_holds() {
    let fleet = Fleet::new();
    let held = [("web.img", 1..400), ("db.img", 1001..1400)]
        .map(|(name, labels)| fleet.lab.disk(name, &disk::blocks(labels)));
    held.iter().for_each(|file| drop(fleet.dev.push(file)));

    let new = (5001..5050).chain([0; 300]).chain(5001..5050);
    let combo = (1100..1300).chain(new).chain((1..300).rev()).chain([7; 9]);
    let source = fleet.lab.disk("combo.img", &[disk::blocks(combo), disk::noise(9, 700)].concat());
    // A runner that has never seen the others.
    let pushed = fleet.site("runner").push(&source);
    let result = delivered(&pushed, "production");
    disk::assert_same(&source, &result);

    let (data, missing) = (disk::data_bytes(&source) as usize, disk::missing_bytes(&source, &held) as usize);
    assert_eq!(
        ["data", "missing", "reused"].map(|name| bytes(&pushed, name)),
        [data, missing, data - missing]
    );
    assert!(bytes(&pushed, "wire") < missing + 50_000, "{pushed}");
    assert!(disk::allocated(&result) as usize <= data * 102 / 100);
    assert_eq!(fs::metadata(&result).unwrap().permissions().mode() & 0o222, 0);
    assert_eq!(files_in(&fleet.production, "incoming").len(), 0);
}

#[test]
fn wire_is_what_a_relay_counts() {
    let fleet = Fleet::new();
    let relay = Relay::new(fleet.tracker.address(), Link::default());
    let source = fleet.lab.disk("web.img", &disk::text(1, 8 * MIB));
    let wire = bytes(&fleet.lab.site("runner", &relay.url()).push(&source), "wire");
    let counted = relay.traffic().total() as usize;
    assert!(wire.abs_diff(counted) * 100 <= counted * 3, "{wire} and {counted}");
    assert!(counted < 2 * MIB, "text is compressed, yet {counted} bytes went");
}

#[test]
fn one_changed_block_costs_kilobytes_and_none_costs_less() {
    let fleet = Fleet::new();
    let mut content = disk::noise(1, 16 * MIB);
    let first = fleet.dev.push(fleet.lab.disk("web-1.img", &content));
    let again = fleet.site("runner-1").push(fleet.lab.path("web-1.img"));
    assert_eq!((bytes(&again, "missing"), bytes(&again, "reused")), (0, content.len()));
    assert_eq!(again["sites"], first["sites"]);
    assert!(bytes(&again, "wire") < 6000, "{again}");

    content[9 * MIB] ^= 1;
    let pushed = fleet.site("runner-2").push(fleet.lab.disk("web-2.img", &content));
    disk::assert_holds(&delivered(&pushed, "production"), &content);
    assert_eq!(bytes(&pushed, "missing"), BLOCK);
    // All its fingerprints would take 82 kB.
    assert!(bytes(&pushed, "wire") < 25_000, "{pushed}");
}
