use super::made::{Made, partitioned};
use crate::scattered_files;

/// The content of each file that is found.
fn put_together(disk: &Vec<u8>) -> Vec<Vec<u8>> {
    let files = scattered_files(disk, disk.len() as u64);
    for file in &files {
        assert!(file.len() > 1 && file.windows(2).all(|pair| pair[0].end != pair[1].start), "{file:?}");
    }
    let bytes = |range: &std::ops::Range<u64>| &disk[range.start as usize..range.end as usize];
    files.iter().map(|file| file.iter().map(bytes).collect::<Vec<_>>().concat()).collect()
}

#[test]
fn a_scattered_file_of_ext_is_put_together_from_extents_or_a_block_map() {
    for options in [
        "-t ext4 -b 4096",
        "-t ext4 -b 1024 -O meta_bg,^resize_inode,^flex_bg -g 512",
        "-t ext4 -b 1024 -O bigalloc,inline_data -C 4096",
        "-t ext3 -b 2048",
        "-t ext2 -b 1024 -r 0",
    ] {
        let made = Made::ext(options);
        assert!(put_together(&made.bytes()).contains(&made.big), "{options}");
    }
}

#[test]
fn the_one_scattered_file_of_xfs_is_put_together() {
    for options in [
        "-d agcount=3",
        "-m crc=0 -b size=1024 -d agcount=3",
        "-i nrext64=1 -s size=4096 -m reflink=0 -d agcount=2",
    ] {
        let made = Made::xfs(options);
        assert!(put_together(&made.bytes()) == [made.big], "{options}");
    }
}

#[test]
fn a_scattered_file_ends_at_its_first_hole_and_is_found_in_any_partition() {
    let made = Made::ext("-t ext4 -b 4096");
    made.run("debugfs -w -R 'punch big 100 101' disk");
    for table in ["label: dos\nstart=63", "label: gpt\nfirst-lba: 34\nstart=63"] {
        let disk = partitioned(table, &[(63, &made.bytes())]);
        assert!(put_together(&disk).iter().any(|file| *file == made.big[..100 * 4096]), "{table}");
    }
}
