//! The features that a superblock can name.

use crate::input::little;

const COMPATIBLE: usize = 0x5c;
const INCOMPATIBLE: usize = 0x60;
const READ_ONLY: usize = 0x64;

/// A word of the superblock, and a bit of it.
#[derive(Clone, Copy)]
pub(super) struct Feature(usize, u64);

pub(super) const SPARSE_SUPER2: Feature = Feature(COMPATIBLE, 0x200);
pub(super) const META_BG: Feature = Feature(INCOMPATIBLE, 0x10);
/// `64bit`.
pub(super) const WIDE: Feature = Feature(INCOMPATIBLE, 0x80);
pub(super) const SPARSE_SUPER: Feature = Feature(READ_ONLY, 0x1);
pub(super) const GDT_CSUM: Feature = Feature(READ_ONLY, 0x10);
pub(super) const BIGALLOC: Feature = Feature(READ_ONLY, 0x200);
pub(super) const METADATA_CSUM: Feature = Feature(READ_ONLY, 0x400);

impl Feature {
    pub(super) fn is_in(self, superblock: &[u8]) -> bool {
        little(superblock, self.0, 4) & self.1 != 0
    }
}
