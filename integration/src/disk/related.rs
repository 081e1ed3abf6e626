//! Families of disks that share most of their blocks, and in which nothing compresses.

use super::{BLOCK, edited, noise};

/// Copies of one base. In each, `changed` single blocks, far from each other, are its own.
pub fn scattered(length: usize, changed: usize) -> impl Iterator<Item = Vec<u8>> {
    let (base, stride) = (noise(0, length), length / BLOCK / changed);
    (1..).map(move |number: u64| {
        let mut disk = base.clone();
        let places = disk.chunks_mut(BLOCK).skip(number as usize * 7 % stride).step_by(stride);
        for (block, own) in places.zip(noise(number, changed * BLOCK).chunks(BLOCK)) {
            block.copy_from_slice(own);
        }
        disk
    })
}

/// A line of releases. Each is the one before, with a byte changed in every block of a run of `changed`.
pub fn chain(length: usize, changed: usize) -> impl Iterator<Item = Vec<u8>> {
    let mut disk = noise(0, length);
    (1..).map(move |number: u64| {
        let start = number as usize * 97 % (length / BLOCK - changed);
        let run = &mut disk[start * BLOCK..][..changed * BLOCK];
        run.copy_from_slice(&edited(number, run));
        disk.clone()
    })
}
