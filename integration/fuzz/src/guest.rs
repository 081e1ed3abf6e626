//! The readers of partitions and file systems. A disk is too large to be an input, so an input is a list of edits to one.

use blockferry_disk::{Trim, scattered_files};

use crate::Target;

/// Edits go to the lines of so many bytes that are not one byte repeated. The disks' files have only such lines.
const LINE: usize = 64;

/// An input is a disk's number, and then for each edit two bytes for a line, a place in that, and a new value.
pub(crate) fn target(disks: Vec<Vec<u8>>) -> Target {
    let with_lines = |disk: Vec<u8>| {
        let lines =
            disk.chunks_exact(LINE).enumerate().filter(|(_, line)| line.iter().any(|&byte| byte != line[0]));
        (Vec::from_iter(lines.map(|(number, _)| number * LINE)), disk)
    };
    let mut disks = Vec::from_iter(disks.into_iter().map(with_lines));
    Box::new(move |input| {
        let Some((&number, edits)) = input.split_first() else { return };
        let number = usize::from(number) % disks.len();
        let (lines, disk) = &mut disks[number];
        let edit = |&[low, high, place, value]: &[u8; 4]| {
            let at =
                lines[usize::from(u16::from_le_bytes([low, high])) % lines.len()] + usize::from(place) % LINE;
            (at, std::mem::replace(&mut disk[at], value))
        };
        let originals = Vec::from_iter(edits.as_chunks().0.iter().map(edit));
        check(disk);
        originals.into_iter().rev().for_each(|(at, original)| disk[at] = original);
    })
}

fn check(disk: &Vec<u8>) {
    let (size, trim) = (disk.len() as u64, Trim::of(&disk[..]).expect("memory can be read"));
    assert!(trim.ranges().is_sorted_by(|one, next| one.end <= next.start));
    let pieces = scattered_files(disk, size).concat();
    assert!(pieces.iter().chain(trim.ranges()).all(|range| !range.is_empty() && range.end <= size));
    assert!(pieces.iter().map(|range| range.end - range.start).sum::<u64>() <= size);
}
