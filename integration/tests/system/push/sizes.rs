//! Disks of awkward sizes and shapes.

use blockferry_integration::{BLOCK, MIB, delivered, disk};

use crate::fleet::{Fleet, bytes, image_of, streamed};

#[test]
fn odd_sizes_arrive_exactly() {
    let fleet = Fleet::new();
    // Each is the start of the next, so a short block must not be taken for a longer one.
    let noise = [0, 1, 513, 4095, 4097].map(|size| disk::noise(1, size));
    let zero_tailed = [vec![0; 1], vec![0; 4097], [disk::noise(1, 513), vec![0; 3583]].concat()];
    for (index, content) in noise.iter().chain(&zero_tailed).enumerate() {
        let source = fleet.lab.disk(&format!("{index}.img"), content);
        let pushed = fleet.dev.push(&source);
        disk::assert_holds(&delivered(&pushed, "production"), content);
        assert_eq!(bytes(&pushed, "size"), content.len());
        assert_eq!(bytes(&pushed, "data") as u64, disk::data_bytes(&source));
        assert_eq!(&streamed(&fleet.production, &image_of(&pushed)), content);
    }
}

#[test]
fn odd_sizes_can_be_staged() {
    let fleet = Fleet::new();
    for size in [0, 1, 513, 4095, 4097] {
        let content = disk::noise(1, size);
        let image = fleet.build(&format!("{size}.img"), &content);
        fleet.dev.agent(["push", &image, "--stage"]).succeeds();
        assert_eq!(streamed(&fleet.production, &image), content);
        let built = fleet.production.agent(["reconstitute", &image]).json();
        disk::assert_holds(&delivered(&built, "production"), &content);
    }
}

/// Reading or writing its holes would take far longer than any test may.
#[test]
fn a_tebibyte_with_three_extents_costs_only_the_extents() {
    let fleet = Fleet::new();
    let (source, size) = (fleet.lab.path("huge.img"), 1 << 40);
    let extents = [0, size / 2 + 100, size - 30_000].map(|offset| (offset, disk::noise(offset, 30_000)));
    disk::write_extents(&source, size, extents);
    let pushed = fleet.dev.push(&source);
    let result = delivered(&pushed, "production");
    disk::assert_same(&source, &result);
    assert!(disk::allocated(&result) < MIB as u64 && bytes(&pushed, "wire") < 120_000, "{pushed}");
}

#[test]
fn a_repeated_block_is_sent_once() {
    let fleet = Fleet::new();
    let source = fleet.lab.disk("same.img", &disk::noise(1, BLOCK).repeat(10_000));
    let pushed = fleet.dev.push(&source);
    disk::assert_same(&source, &delivered(&pushed, "production"));
    assert_eq!(bytes(&pushed, "missing"), BLOCK);
    // A fingerprint for each repeat would take 200 kB.
    assert!(bytes(&pushed, "wire") < 50_000, "{pushed}");
}
