//! A file system is trimmed wherever it lies, unless something else may own its bytes.

use super::{
    assert_left_whole,
    made::{KIB, MIB, Made, partitioned},
    trim,
};

fn trimmed(mut disk: Vec<u8>) -> Vec<u8> {
    let trim = trim(&disk);
    assert_eq!(trim.warnings("it"), [""; 0]);
    // In parts that end anywhere in a sector.
    (0..).step_by(70_001).zip(disk.chunks_mut(70_001)).for_each(|(offset, part)| trim.apply(offset, part));
    disk
}

#[test]
fn partitions_at_any_sector_are_trimmed_as_if_bare_and_nothing_else_is_touched() {
    let volumes =
        [Made::ext("-t ext4 -b 1024"), Made::fat(MIB, ""), Made::swap(4 * KIB)].map(|made| made.bytes());
    let bare = volumes.clone().map(trimmed);
    assert!(volumes.iter().zip(&bare).all(|(before, after)| before != after));
    for table in [
        "label: dos\nlabel-id: 0x1\n40001,32768\n63,9000,5\n67,2048\n4099,2050",
        "label: gpt\nfirst-lba: 34\n40001,32768\n67,2048\n4099,2050",
    ] {
        let places = [40001, 67, 4099];
        let disk =
            partitioned(table, &Vec::from_iter(places.into_iter().zip(volumes.iter().map(Vec::as_slice))));
        let mut expected = disk.clone();
        for (sector, volume) in places.into_iter().zip(&bare) {
            expected[sector * 512..][..volume.len()].copy_from_slice(volume);
        }
        assert!(trimmed(disk) == expected, "{table}");
    }
}

#[test]
fn a_file_system_that_is_longer_than_its_room_is_left_whole() {
    let fat = Made::fat(MIB, "").bytes();
    assert_left_whole(&fat[..MIB - 512], "runs past the end");
    assert_left_whole(&partitioned("2048,2047", &[(2048, &fat)]), "runs past the end");
}

#[test]
fn a_file_system_with_anything_else_in_it_is_left_whole() {
    let (ext, fat) = (Made::ext("-t ext4 -b 4096").bytes(), Made::fat(MIB, "").bytes());
    let with_entries = |mut disk: Vec<u8>, sector: usize, entries: &[[u32; 3]]| {
        let slots = entries.iter().flat_map(|&[kind, first, sectors]| [0, kind, first, sectors]);
        let bytes = Vec::from_iter(slots.flat_map(u32::to_le_bytes));
        disk[sector * 512 + 446..][..bytes.len()].copy_from_slice(&bytes);
        disk[sector * 512 + 510..][..2].copy_from_slice(&[0x55, 0xaa]);
        disk
    };
    let mut nested = ext.clone();
    nested[14 * MIB..][..MIB].copy_from_slice(&fat);
    assert_left_whole(&with_entries(nested, 0, &[[0x0c, 14 * 2048, 2048]]), "overlaps");

    let inside = [vec![0; MIB], ext].concat();
    assert_left_whole(&with_entries(inside.clone(), 0, &[[0x83, 2048, 32768], [0xda, 30000, 8]]), "overlaps");
    // A logical partition, and in it the next link of their chain.
    let chain =
        with_entries(with_entries(inside, 0, &[[5, 1, 34815]]), 1, &[[0x83, 2047, 32768], [5, 30000, 1]]);
    assert_left_whole(&chain, "overlaps");

    let mut both = fat;
    both[4086..4096].copy_from_slice(b"SWAPSPACE2");
    assert_left_whole(&both, "signature of something else");
}

#[test]
fn a_file_system_in_doubt_does_not_keep_its_neighbour_whole() {
    let fat = Made::fat(MIB, "").bytes();
    let mut dirty = fat.clone();
    dirty[0x25] = 1;
    let moved = trim(&fat)
        .ranges()
        .iter()
        .map(|range| range.start + (2 << 20)..range.end + (2 << 20))
        .collect::<Vec<_>>();
    let trim = trim(&partitioned("2048,2048\n4096,2048", &[(2048, &dirty), (4096, &fat)]));
    assert!(!moved.is_empty() && trim.ranges() == moved);
    assert!(
        matches!(&trim.warnings("web.img")[..], [only] if only.contains("the fat in partition 1 of web.img"))
    );
}

#[test]
fn all_swap_is_left_whole_if_the_guest_may_resume() {
    let (mut dirty, swap) = (Made::fat(MIB, "").bytes(), Made::swap(4 * KIB).bytes());
    let mut hibernated = swap.clone();
    hibernated[4076..4096].copy_from_slice(b"SWAPSPACE2S1SUSPEND\0");
    dirty[0x25] = 1;
    for other in [&dirty, &hibernated] {
        assert_left_whole(
            &partitioned("2048,2048\n4096,2048", &[(2048, &swap), (4096, other)]),
            "may resume",
        );
    }
}

#[test]
fn a_header_that_is_left_from_before_a_table_or_a_raid_frees_nothing() {
    let swap = Made::swap(4 * KIB).bytes();
    for (at, signature, why) in [
        (510, &[0x55, 0xaa][..], "signature of something else"),
        (MIB - 64 * KIB, b"\xfc\x4e\x2b\xa9", "RAID"),
        (MIB - 8 * KIB, b"\xfc\x4e\x2b\xa9", "RAID"),
    ] {
        let mut volume = swap.clone();
        volume[at..][..signature.len()].copy_from_slice(signature);
        assert_left_whole(&partitioned("2048,2048", &[(2048, &volume)]), why);
    }
}

#[test]
fn a_table_that_fits_with_either_size_of_sector_frees_nothing() {
    let swap = Made::swap(4 * KIB).bytes();
    let disk = partitioned("2048,2048", &[(2048, &swap), (8 * 2048, &swap), (15 * 2048, &[0; MIB])]);
    assert_left_whole(&disk, "sectors of 512 and of 4096");
    assert!(!trim(&disk[..15 * MIB]).ranges().is_empty());
}
