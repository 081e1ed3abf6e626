//! A file system that is in any doubt is left whole, and the warning says why.

use super::{
    assert_left_whole,
    made::{KIB, MIB, Made},
};

const FILE_IS_FREE: &str = "a file lies in what it calls free";
const OWN_IS_FREE: &str = "its own structures lie in what it calls free";

fn patched(mut disk: Vec<u8>, at: usize, bytes: &[u8]) -> Vec<u8> {
    disk[at..][..bytes.len()].copy_from_slice(bytes);
    disk
}

fn number(made: &Made, command: &str) -> usize {
    made.run(command).trim().parse().unwrap()
}

#[test]
fn ext_that_is_unclean_unknown_or_contradicts_itself() {
    let made = Made::ext("-t ext4 -b 4096");
    let free = number(&made, "dumpe2fs -h disk | sed -n 's/^Free blocks://p'");
    let block = number(&made, "debugfs -R 'bmap big 200' disk");
    let freed =
        |block| format!("freeb {block}\nset_bg 0 free_blocks_count {}\nset_bg 0 checksum calc", free + 1);
    for (script, why) in [
        ("feature needs_recovery", "journal has not been replayed"),
        ("jo\njw -b 300 big\njc\nfeature -needs_recovery", "journal has not been replayed"),
        ("ssv state 0", "not unmounted"),
        ("ssv state 3", "having errors"),
        ("ssv last_orphan 13", "orphaned inodes"),
        ("feature orphan_present", "orphaned inodes"),
        ("feature FEATURE_C20", "unknown feature (compat 0x100000)"),
        ("feature FEATURE_I27", "unknown feature (incompat 0x8000000)"),
        ("feature shared_blocks", "unknown feature (ro_compat 0x4000)"),
        ("ssv journal_inum 0", "on another device"),
        ("set_bg 0 checksum 0", "descriptor fails its checksum"),
        ("set_bg 0 block_bitmap_csum 0\nset_bg 0 checksum calc", "bitmap fails its checksum"),
        ("set_bg 0 inode_bitmap_csum 0\nset_bg 0 checksum calc", "bitmap fails its checksum"),
        ("setb 4000", "count differ"),
        ("set_bg 0 flags 2\nset_bg 0 checksum calc", "count differ"),
        (&freed(block), FILE_IS_FREE),
        (&freed(1), OWN_IS_FREE),
    ] {
        made.write("script", script.as_bytes());
        assert_left_whole(&made.after("debugfs -w -f script copy"), why);
    }
    assert_left_whole(&patched(made.bytes(), 1024 + 0x78, b"label"), "superblock fails its checksum");
    assert_left_whole(&made.after("mke2fs -qF -b 4096 -O journal_dev copy"), "journal of another");
}

#[test]
fn xfs_that_is_unclean_unknown_or_contradicts_itself() {
    let made = Made::xfs("-d agcount=3");
    let block = number(&made, "xfs_db -r -c 'path /big' -c bmap disk | head -1 | cut -d' ' -f5");
    let only_free = |block| {
        let tree =
            format!("write -d numrecs 1\nwrite -d recs[1].startblock {block}\nwrite -d recs[1].blockcount 1");
        format!("agf 0\nwrite -d freeblks 1\naddr bnoroot\n{tree}\nagf 0\naddr cntroot\n{tree}")
    };
    for (script, why) in [
        ("sb 0\nwrite -d features_incompat 0x1b", "needing repair"),
        ("sb 0\nwrite -d inprogress 1", "did not finish"),
        ("sb 0\nwrite -d features_ro_compat 0x8d", "unknown feature (ro_compat 0x80)"),
        ("sb 0\nwrite -d features_incompat 0x10b", "unknown feature (incompat 0x100)"),
        ("agi 1\nwrite -d unlinked[3] 131", "orphaned inodes"),
        ("sb 0\nwrite -c imax_pct 7", "superblock fails its checksum"),
        ("agf 2\nwrite -c longest 7", "header fails its checksum"),
        ("agf 2\naddr bnoroot\nwrite -c recs[1].startblock 7", "trees fails its checksum"),
        ("agf 2\nwrite -d freeblks 7", "accounts of free space differ"),
        ("agf 2\naddr cntroot\nwrite -d recs[1].startblock 1", "accounts of free space differ"),
        ("agfl 2\nwrite -d bno[2] 4000", OWN_IS_FREE),
        (&only_free(1), OWN_IS_FREE),
        (&only_free(block), FILE_IS_FREE),
    ] {
        made.write("script", format!("{script}\n").as_bytes());
        assert_left_whole(&made.after("xfs_db -x copy < script"), why);
    }
    let log = 512 * number(&made, "xfs_db -r -c sb -c 'addr logstart' -c daddr disk | cut -d' ' -f4");
    // A last record that is no unmount, and a write that landed ahead of it.
    for (at, bytes) in [(512 + 9, &[0][..]), (20 * 512, &[0, 0, 0, 1])] {
        assert_left_whole(&patched(made.bytes(), log + at, bytes), "log has not been replayed");
    }
    for (option, why) in
        [("-l logdev=other", "log is on another device"), ("-r rtdev=other", "realtime device")]
    {
        let mkfs = "truncate -s 16M other; TEST_DIR=1 TEST_DEV=1 QA_CHECK_FS=1 mkfs.xfs -qf";
        assert_left_whole(&made.after(&format!("{mkfs} {option} copy")), why);
    }
}

#[test]
fn fat_that_is_unclean_unknown_or_contradicts_itself() {
    let (fat16, fat32) =
        (Made::fat(8 * MIB, "-F 16 -s 1 -a -R 1 -f 1"), Made::fat(34 * MIB, "-F 32 -s 1 -R 32 -f 1 -a"));
    let mirrored = Made::fat(MIB, "-F 12 -a -R 1");
    // Cluster 300 is one of `big`'s, and 9000 is free.
    for (made, at, bytes, why) in [
        (&fat16, 0x25, &[1][..], "dirty bit"),
        (&fat16, 512 + 3, &[0x7f], "dirty bit"),
        (&fat32, 0x41, &[1], "dirty bit"),
        (&fat32, 32 * 512 + 7, &[0x0b], "dirty bit"),
        (&fat32, 42, &[1], "unknown version"),
        (&fat32, 40, &[0x80], "not mirrored"),
        (&mirrored, 512 + 400, &[0xff], "copies of its table differ"),
        (&fat16, 512 + 2 * 300, &[0, 0], FILE_IS_FREE),
        (&fat16, 512 + 2 * 9000, &9001_u16.to_le_bytes(), FILE_IS_FREE),
        (&fat16, 512 + 2 * 300, &[0xff, 0xff], "longer than its clusters"),
        (&fat16, 512 + 2 * 300, &299_u16.to_le_bytes(), "share a cluster"),
    ] {
        assert_left_whole(&patched(made.bytes(), at, bytes), why);
    }
}

#[test]
fn swap_that_holds_a_hibernated_system_or_something_else() {
    let swap = Made::swap(4 * KIB).bytes();
    assert_left_whole(&patched(swap.clone(), 4076, b"SWAPSPACE2S1SUSPEND\0"), "hibernated");
    assert_left_whole(&patched(swap.clone(), 1024, &[2]), "unknown version");
    assert_left_whole(&patched(swap, 0x10034, b"ReIsEr2Fs"), "signature of something else");
}
