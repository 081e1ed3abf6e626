//! The log, whose last record is the only sign that XFS was unmounted.
//!
//! The log is a ring of sectors, each stamped with the number of the lap in which it was written. Its head is where
//! that number drops.

use std::ops::Range;

use super::Xfs;
use crate::{guest::doubt::Believed, input::big};

const SECTOR: u64 = 512;
const PER_READ: u64 = 1 << 20;
/// It begins a record, whose stamp then comes second.
const RECORD: u64 = 0xfeed_babe;
/// A record has a sector of header for this many bytes of the buffer that it was written from.
const BYTES_PER_HEADER: u64 = 32 << 10;
const UNMOUNT: u8 = 0x20;

/// In sectors from the start of the log.
struct Ends {
    head: u64,
    last_record: u64,
}

impl Xfs<'_> {
    pub(super) fn log(&self) -> Believed<Range<u64>> {
        self.bytes_of(self.field(48, 8), self.field(96, 4))
    }

    pub(super) fn log_ends_in_unmount(&self) -> Believed<bool> {
        let log = self.log()?;
        let Some(Ends { head, last_record }) = self.ends(&log)? else { return Ok(false) };
        let sectors = (log.end - log.start) / SECTOR;
        let read = |sector: u64| self.volume.read(log.start + sector % sectors * SECTOR, SECTOR);
        let header = read(last_record)?;
        let field = |at| big(&header, at, 4);
        let (version, length, operations, buffer) = (field(8), field(12), field(40), field(320));
        let body = last_record + if version & 2 == 0 { 1 } else { buffer.div_ceil(BYTES_PER_HEADER).max(1) };
        let reaches_head = (body + length.div_ceil(SECTOR)) % sectors == head;
        Ok(reaches_head && operations == 1 && read(body)?[9] & UNMOUNT != 0)
    }

    /// Every stamp is looked at, since writes that were cut off may have landed in any order. None if they did.
    fn ends(&self, log: &Range<u64>) -> Believed<Option<Ends>> {
        let (mut first_lap, mut head, mut before_head, mut after_head) = (None, None, None, None);
        for at in log.clone().step_by(PER_READ as usize) {
            let part = self.volume.read(at, PER_READ.min(log.end - at))?;
            for (index, sector) in ((at - log.start) / SECTOR..).zip(part.chunks(SECTOR as usize)) {
                let is_record = big(sector, 0, 4) == RECORD;
                let lap = big(sector, if is_record { 4 } else { 0 }, 4);
                let newest = *first_lap.get_or_insert(lap);
                head = head.or((lap != newest).then_some(index));
                // When xfs_repair or xfs_admin begins a new lap, it leaves zeros between that and the one before.
                if head.is_some() && (lap >= newest || (lap != 0 && lap + 1 != newest)) {
                    return Ok(None);
                }
                if is_record {
                    *if head.is_none() { &mut before_head } else { &mut after_head } = Some(index);
                }
            }
        }
        // The last record may begin near the end of the ring, and go on at its start.
        Ok(before_head.or(after_head).map(|last_record| Ends { head: head.unwrap_or(0), last_record }))
    }
}
