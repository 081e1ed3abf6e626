//! The features that a superblock can name.

use crate::{
    guest::doubt::{Believed, only_known},
    input::little,
};

const COMPATIBLE: usize = 0x5c;
const INCOMPATIBLE: usize = 0x60;
const READ_ONLY: usize = 0x64;

/// A word of the superblock, and a bit of it.
#[derive(Clone, Copy)]
pub(super) struct Feature(usize, u64);

/// The features under which a clear bit still means that nothing reads the block. Among those left out are snapshots,
/// and `read-only` and `shared_blocks`, which mark images that a hash tree may cover.
const KNOWN: [(usize, &str, u64); 3] = [
    // dir_prealloc, imagic_inodes, has_journal, ext_attr, resize_inode, dir_index; sparse_super2, fast_commit,
    // stable_inodes, orphan_file
    (COMPATIBLE, "compat", 0x3f | 0x1e00),
    // filetype, needs_recovery, meta_bg, extent, 64bit, mmp, flex_bg, ea_inode; metadata_csum_seed, large_dir,
    // inline_data, encrypt, casefold
    (INCOMPATIBLE, "incompat", 0x7d6 | 0x3_e000),
    // sparse_super, large_file, huge_file, uninit_bg, dir_nlink, extra_isize, quota, bigalloc, metadata_csum; project,
    // verity, orphan_present
    (READ_ONLY, "ro_compat", 0x77b | 0x1_a000),
];

pub(super) const HAS_JOURNAL: Feature = Feature(COMPATIBLE, 0x4);
pub(super) const SPARSE_SUPER2: Feature = Feature(COMPATIBLE, 0x200);
pub(super) const NEEDS_RECOVERY: Feature = Feature(INCOMPATIBLE, 0x4);
pub(super) const JOURNAL_DEVICE: Feature = Feature(INCOMPATIBLE, 0x8);
pub(super) const META_BG: Feature = Feature(INCOMPATIBLE, 0x10);
/// `64bit`.
pub(super) const WIDE: Feature = Feature(INCOMPATIBLE, 0x80);
pub(super) const CSUM_SEED: Feature = Feature(INCOMPATIBLE, 0x2000);
pub(super) const SPARSE_SUPER: Feature = Feature(READ_ONLY, 0x1);
pub(super) const GDT_CSUM: Feature = Feature(READ_ONLY, 0x10);
pub(super) const BIGALLOC: Feature = Feature(READ_ONLY, 0x200);
pub(super) const METADATA_CSUM: Feature = Feature(READ_ONLY, 0x400);
pub(super) const ORPHAN_PRESENT: Feature = Feature(READ_ONLY, 0x1_0000);

impl Feature {
    pub(super) fn is_in(self, superblock: &[u8]) -> bool {
        little(superblock, self.0, 4) & self.1 != 0
    }
}

pub(super) fn ensure_known(superblock: &[u8]) -> Believed<()> {
    KNOWN.into_iter().try_for_each(|(at, word, known)| only_known(word, little(superblock, at, 4), known))
}
