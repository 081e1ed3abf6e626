//! A guest can write anything where its tables belong.

use blockferry_damage as damage;

use super::*;

fn entry(sector: &mut [u8], slot: usize, kind: u8, first: u32, sectors: u32) {
    let bytes = [[0; 4], [kind, 0, 0, 0], first.to_le_bytes(), sectors.to_le_bytes()].concat();
    sector[446 + 16 * slot..][..16].copy_from_slice(&bytes);
    sector[510..512].copy_from_slice(&[0x55, 0xaa]);
}

/// Its one logical partition is followed by a link to itself.
fn looping() -> Vec<u8> {
    let mut disk = vec![0; 2048];
    entry(&mut disk, 0, 0x05, 1, 3);
    entry(&mut disk[512..], 0, 0x83, 1, 2);
    entry(&mut disk[512..], 1, 0x05, 0, 3);
    disk
}

#[test]
fn a_chain_of_logical_partitions_that_loops_is_followed_once() {
    let found = Contents::of(&looping()[..]).unwrap();
    assert_eq!(found.partitions[1..], [Partition { number: 5, offset: Offset(1024), length: Length(1024) }]);
}

#[test]
fn damaged_tables_give_a_bounded_answer() {
    for disk in damage::bytes(&looping(), 500) {
        assert!(Contents::of(&disk[..]).unwrap().partitions.len() <= 4 + 2 * MAX_PARTITIONS);
    }
}

#[test]
fn the_largest_numbers_in_a_superblock_overrun_the_disk_without_overflow() {
    for (at, magic) in
        [(3, &b"NTFS    "[..]), (0x10040, b"_BHRfS_M"), (4086, b"SWAPSPACE2"), (0x8000, b"\x01CD001\x01")]
    {
        let mut disk = vec![0xff; SUPERBLOCKS as usize];
        disk[at..][..magic.len()].copy_from_slice(magic);
        assert!(Contents::of(&disk[..]).unwrap().overrun().is_some());
    }
}
