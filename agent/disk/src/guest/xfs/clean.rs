//! Whether the trees are the whole truth: the file system was shut down, and has nothing that is not understood.

use super::Xfs;
use crate::guest::doubt::{Believed, clean, only_known, understood};

const NEEDS_REPAIR: u64 = 0x10;
/// Where each word of features is, its name and width, and the bits that leave free space as it always was.
const KNOWN: [(usize, &str, usize, u64); 2] = [
    // All but "shared", which was never defined.
    (100, "version", 2, !0x200),
    // lazy-count, attr2, projid32bit, crc, ftype
    (200, "features2", 4, 0x38a),
];
const KNOWN_IN_VERSION_5: [(usize, &str, usize, u64); 4] = [
    (208, "compat", 4, 0),
    // finobt, rmapbt, reflink, inobtcount
    (212, "ro_compat", 4, 0xf),
    // ftype, sparse, meta_uuid, bigtime, needsrepair, nrext64, exchange, parent
    (216, "incompat", 4, 0xff),
    // Attributes in the log.
    (220, "log_incompat", 4, 0x1),
];

impl Xfs<'_> {
    pub(super) fn ensure_clean(&self) -> Believed<()> {
        self.check(&self.sector(0, 0)?, 224, "its superblock fails its checksum")?;
        understood(matches!(self.field(100, 2) & 0xf, 4 | 5), "it has an unknown version")?;
        for &(at, word, width, known) in
            KNOWN.iter().chain(KNOWN_IN_VERSION_5.iter().filter(|_| self.has_checksums))
        {
            only_known(word, self.field(at, width), known)?;
        }
        understood(self.field(16, 8) == 0, "it has a realtime device")?;
        understood(self.field(48, 8) != 0, "its log is on another device")?;
        clean(self.field(126, 1) == 0, "mkfs or xfs_repair did not finish")?;
        clean(
            !self.has_checksums || self.field(216, 4) & NEEDS_REPAIR == 0,
            "it is marked as needing repair",
        )?;
        clean(self.log_ends_in_unmount()?, "its log has not been replayed")
    }
}
