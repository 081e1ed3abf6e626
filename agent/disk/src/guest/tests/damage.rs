//! A guest can write anything into any structure that is read.

use std::{cell::RefCell, collections::BTreeSet, ops::Range};

use blockferry_damage as damage;
use blockferry_model::failure::Result;

use super::{
    made::{KIB, MIB, Made},
    trim,
};
use crate::{
    Trim,
    contents::{Length, Offset, ReadAt},
    scattered_files,
};

/// Notes where each read begins.
struct Watched<'a>(&'a [u8], RefCell<BTreeSet<usize>>);

impl ReadAt for Watched<'_> {
    fn size(&self) -> Length {
        self.0.size()
    }

    fn read_at(&self, offset: Offset, buffer: &mut [u8]) -> Result<()> {
        self.1.borrow_mut().insert(offset.0 as usize);
        self.0.read_at(offset, buffer)
    }
}

/// Damages the start of each structure in turn, up to the zeros that end it.
fn each_damaged(made: &Made, copies: usize, mut check: impl FnMut(&Vec<u8>, &Trim)) {
    let mut disk = made.bytes();
    let watched = Watched(&disk, RefCell::default());
    let sound = Trim::of(&watched).unwrap();
    assert!(!sound.ranges().is_empty());
    for start in watched.1.into_inner() {
        let Some(last) = disk[start..].iter().take(KIB).rposition(|&byte| byte != 0) else { continue };
        let good = disk[start..=start + last].to_vec();
        for mut bad in damage::bytes(&good, copies) {
            bad.resize(good.len(), 0);
            disk[start..][..good.len()].copy_from_slice(&bad);
            check(&disk, &sound);
        }
        disk[start..][..good.len()].copy_from_slice(&good);
    }
}

fn assert_bounded(disk: &Vec<u8>) {
    let ranges = scattered_files(disk, disk.len() as u64).concat();
    assert!(ranges.iter().all(|range| !range.is_empty() && range.end <= disk.len() as u64));
    assert!(ranges.iter().map(|range| range.end - range.start).sum::<u64>() <= disk.len() as u64);
}

fn loses_nothing(disk: &Vec<u8>, sound: &Trim) {
    let lost: Vec<Range<u64>> =
        trim(disk).ranges().iter().filter(|&range| !sound.covers(range.clone())).cloned().collect();
    assert_eq!(lost, []);
    assert_bounded(disk);
}

#[test]
fn damage_to_one_structure_of_ext_never_frees_a_byte_that_was_in_use() {
    for options in [
        "-t ext4 -b 4096",
        "-t ext4 -b 1024 -O ^metadata_csum,^resize_inode,bigalloc -C 2048",
        "-t ext2 -b 1024 -O ^resize_inode",
    ] {
        each_damaged(&Made::ext(options), 20, loses_nothing);
    }
}

#[test]
fn damage_to_one_structure_of_xfs_never_frees_a_byte_that_was_in_use() {
    for options in ["-d agcount=2", "-d agcount=2 -m crc=0 -b size=512"] {
        each_damaged(&Made::xfs(options), 20, loses_nothing);
    }
}

#[test]
fn damage_to_one_structure_of_fat_never_frees_a_byte_that_was_in_use() {
    for (size, options) in [(MIB, "-F 12 -f 1"), (3 * MIB, "-F 16 -s 1")] {
        each_damaged(&Made::fat(size, options), 200, loses_nothing);
    }
}

#[test]
fn a_block_map_that_points_to_itself_is_given_up() {
    let made = Made::ext("-t ext2 -b 4096");
    let mut disk = made.after("debugfs -w -R 'sif big block[TIND] 4000' copy");
    disk[4000 * 4096..][..4096].copy_from_slice(&4000_u32.to_le_bytes().repeat(1024));
    super::assert_left_whole(&disk, "too large to check");
    assert_bounded(&disk);
}
