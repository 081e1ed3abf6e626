//! The similarity matrix of a library whose clusters are known.

use blockferry_integration::disk;
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::SliceRandom};

use crate::fleet::{Fleet, Matrix};

const CLUSTERS: [(&[usize], u64); 20] = [
    (&[9], 238),
    (&[8], 314),
    (&[7], 182),
    (&[6], 256),
    (&[5], 476),
    (&[4], 458),
    (&[3], 317),
    (&[2], 358),
    (&[1], 70),
    (&[0], 303),
    (&[9, 5], 419),
    (&[6, 1], 141),
    (&[6, 3], 174),
    (&[9, 8, 6], 187),
    (&[5, 3], 319),
    (&[3, 1], 294),
    (&[8, 1], 440),
    (&[6, 4], 84),
    (&[7, 6], 116),
    (&[9, 1], 260),
];

/// The blocks of an image's clusters, some of them twice, with holes among them, in any order.
fn image(number: usize, random: &mut StdRng) -> Vec<u8> {
    let own = (1..).zip(CLUSTERS).filter(|(_, (images, _))| images.contains(&number));
    let mut labels: Vec<u64> =
        own.flat_map(|(index, (_, blocks))| index * 1000..index * 1000 + blocks).collect();
    for _ in 0..50 {
        labels.extend([labels[random.random_range(0..labels.len())], 0]);
    }
    labels.shuffle(random);
    disk::blocks(labels)
}

#[test]
fn ten_images_give_their_twenty_clusters_in_any_order_and_after_a_crash() {
    for seed in 0..2 {
        let (mut fleet, mut random) = (Fleet::new(), StdRng::seed_from_u64(seed));
        let (mut order, mut uuids) = (Vec::from_iter(0..10), vec![String::new(); 10]);
        order.shuffle(&mut random);
        for (step, number) in order.into_iter().enumerate() {
            uuids[number] = fleet.build(&format!("{number}.img"), &image(number, &mut random));
            if seed == 1 && step == 4 {
                fleet.tracker.restart();
            }
        }
        let named = |images: &[usize]| images.iter().map(|&number| uuids[number].clone()).collect();
        let expected: Matrix = CLUSTERS.iter().map(|(images, blocks)| (named(images), *blocks)).collect();
        assert_eq!(fleet.matrix(), expected);
        fleet.tracker.restart();
        assert_eq!(fleet.matrix(), expected);
        fleet.dev.tracker(["check"]).succeeds();
    }
}

#[test]
fn the_matrix_prints_images_across_and_clusters_down() {
    let fleet = Fleet::new();
    fleet.build("web-1.img", &disk::blocks(1..=30));
    fleet.build("web-2.img", &disk::blocks(11..=35));
    let shown = fleet.dev.tracker(["matrix"]).succeeds().text();
    let line = |words: &str| shown.lines().position(|line| line.contains(words));
    assert!(line("web-1").is_some() && line("web-2").is_some(), "{shown}");
    let rows = ["81.9 kB", "41.0 kB", "20.5 kB"].map(line);
    assert!(rows[0].is_some() && rows.is_sorted_by(|above, below| above < below), "{shown}");
}
