//! What is left out is exactly what each file system's own tools call free.

use std::{fs, ops::Range};

use rangemap::RangeSet;

use super::{
    made::{KIB, MIB, Made, noise},
    trim,
};

/// Trims the disk where it lies, and returns what was left out.
#[track_caller]
fn trimmed(made: &Made) -> Vec<Range<u64>> {
    let trim = trim(&made.bytes());
    assert_eq!(trim.warnings("it"), [""; 0]);
    trim.apply_to_file(&fs::File::options().write(true).open(made.path("disk")).unwrap()).unwrap();
    trim.ranges().into()
}

fn numbers(text: &str) -> Vec<u64> {
    text.split(|letter: char| !letter.is_ascii_digit()).filter_map(|word| word.parse().ok()).collect()
}

#[test]
fn ext_gives_up_what_dumpe2fs_lists_as_free() {
    for options in [
        "-t ext4 -b 4096",
        "-t ext4 -b 1024 -g 1024",
        "-t ext4 -b 1024 -g 512 -O ^64bit,^flex_bg,^resize_inode,metadata_csum_seed,orphan_file,fast_commit",
        "-t ext4 -b 1024 -g 256 -N 1024 -O meta_bg,^resize_inode",
        "-t ext4 -b 1024 -g 256 -N 1024 -O meta_bg,^resize_inode,^flex_bg,^sparse_super -E desc_size=128",
        "-t ext4 -b 1024 -g 1024 -O sparse_super2,^metadata_csum,uninit_bg",
        "-t ext4 -b 2048 -g 1024 -O ^metadata_csum,^64bit,uninit_bg,project -E packed_meta_blocks",
        "-t ext4 -b 1024 -g 512 -C 4096 -O bigalloc,inline_data",
        "-t ext4 -b 1024 -g 256 -C 2048 -N 1024 -O bigalloc,meta_bg,^resize_inode",
        "-t ext4 -b 4096 -C 65536 -O bigalloc",
        "-t ext4 -b 65536 -O ^has_journal",
        "-t ext3 -b 1024",
        "-t ext2 -b 1024 -r 0",
    ] {
        let made = Made::ext(options);
        let listing = made.run("dumpe2fs disk");
        let size_of = |what| listing.lines().find_map(|line| Some(numbers(line.strip_prefix(what)?)[0]));
        let block = size_of("Block size:").unwrap();
        let cluster = size_of("Cluster size:").unwrap_or(block);
        let lists = listing.lines().filter_map(|line| line.strip_prefix("  Free blocks: "));
        let runs = lists.flat_map(|list| list.split(',')).map(numbers).filter(|run| !run.is_empty());
        let free = RangeSet::from_iter(runs.map(|run| run[0] * block..run[run.len() - 1] * block + cluster));
        assert_eq!(trimmed(&made), Vec::from_iter(free), "{options}");
        made.run("e2fsck -fn disk; debugfs -R 'cat big' disk | cmp - big");
    }
}

#[test]
fn xfs_gives_up_what_xfs_db_lists_as_free() {
    for options in [
        "-d agcount=3",
        "-d agsize=17m -m rmapbt=1 -b size=1024",
        "-d agcount=2 -m reflink=0,finobt=0 -i nrext64=1,sparse=0 -s size=4096",
        "-d agcount=2 -m crc=0 -b size=512 -l version=1",
        "-d agcount=2 -m crc=0 -l su=64k",
    ] {
        let made = Made::xfs(options);
        let geometry = numbers(&made.run("xfs_db -r -c sb -c 'print blocksize agblocks agcount' disk"));
        let mut free = RangeSet::new();
        for group in 0..geometry[2] {
            let listing = made.run(&format!("xfs_db -r -c 'agf {group}' -c 'addr bnoroot' -c btdump disk"));
            for record in listing.lines().filter(|line| line.contains(":[")).map(numbers) {
                let first = group * geometry[1] + record[1];
                free.insert(first * geometry[0]..(first + record[2]) * geometry[0]);
            }
        }
        assert_eq!(trimmed(&made), Vec::from_iter(free), "{options}");
        made.run("xfs_repair -n disk");
    }
}

#[test]
fn xfs_whose_log_was_written_anew_by_its_tools_is_clean() {
    let made = Made::xfs("-d agcount=2");
    let before = trim(&made.bytes());
    let after = trim(&made.after("xfs_admin -U generate copy; xfs_admin -U generate copy"));
    assert!(!before.ranges().is_empty() && after.ranges() == before.ranges());
}

#[test]
fn fat_gives_up_as_much_as_mtools_calls_free_and_no_file() {
    for (size, options) in [
        (MIB, "-F 12"),
        (2 * MIB, "-F 12 -s 1 -f 1"),
        (8 * MIB, "-F 16 -s 1 -a --mbr=y"),
        (20 * MIB, "-F 16 -S 4096 -s 1"),
        (34 * MIB, "-F 32 -s 1"),
    ] {
        let made = Made::fat(size, options);
        let listing = made.run("mdir -i disk :: | grep 'bytes free' | tr -d ' '");
        let has_gone = || made.bytes().chunks(512).any(|sector| sector == &noise(3, 512)[..]);
        assert!(has_gone());
        let free: u64 = trimmed(&made).iter().map(|range| range.end - range.start).sum();
        assert!(free == numbers(&listing)[0] && !has_gone(), "{options}");
        made.run("fsck.fat -n disk; mtype -i disk '::top/a long name/big' | cmp - big");
    }
}

#[test]
fn swap_keeps_only_its_first_page() {
    for page in [4 * KIB, 64 * KIB] {
        let made = Made::swap(page);
        let (label, header) = (made.run("swaplabel disk"), made.bytes()[..page].to_vec());
        trimmed(&made);
        assert!(made.bytes() == [header, vec![0; MIB - page]].concat());
        assert_eq!(made.run("swaplabel disk"), label);
    }
}
