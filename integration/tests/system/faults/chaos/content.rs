//! New disks, most of which is pieces of earlier ones, moved about.

use blockferry_integration::{BLOCK, disk};
use rand::{RngExt, rngs::StdRng, seq::IndexedRandom};

pub(super) const LARGE: usize = 200_000_000;

/// Up to 2 MiB.
pub(super) fn small(random: &mut StdRng, earlier: &[&[u8]]) -> Vec<u8> {
    let mut content = Vec::new();
    for _ in 0..random.random_range(2..=8) {
        content.extend(piece(random, earlier, 64));
    }
    content.extend(disk::noise(random.random(), random.random_range(BLOCK..32 * BLOCK)));
    content
}

/// Of many frames, so that a mishap finds its transfer half done. Its pieces are of other large disks.
pub(super) fn large(random: &mut StdRng, earlier: &[&[u8]]) -> Vec<u8> {
    let earlier = Vec::from_iter(earlier.iter().copied().filter(|disk| disk.len() == LARGE));
    let mut content = disk::noise(random.random(), BLOCK);
    while content.len() < LARGE {
        content.extend(piece(random, &earlier, 2048));
    }
    content.truncate(LARGE);
    content
}

fn piece(random: &mut StdRng, earlier: &[&[u8]], most_blocks: usize) -> Vec<u8> {
    let (length, seed) = (random.random_range(1..=most_blocks) * BLOCK, random.random());
    let known = earlier.choose(random).map(|disk| {
        let start = random.random_range(0..disk.len() / BLOCK) * BLOCK;
        &disk[start..(start + length).min(disk.len() / BLOCK * BLOCK)]
    });
    match (random.random_range(0..10), known) {
        (0..5, Some(known)) => known.to_vec(),
        (5, Some(known)) => disk::edited(seed, known),
        (6, _) => vec![0; length],
        (7, _) => disk::noise(seed, BLOCK).repeat(length / BLOCK),
        _ => disk::text(seed, length),
    }
}
