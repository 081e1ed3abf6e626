//! A request, and whether it may be carried out. No I/O.

use std::{io, ops::Range};

use bytes::Buf;

use super::Terms;
use crate::{
    limits::{LONGEST_PAYLOAD, MOST_STRETCHES},
    wire::breach,
};

pub(super) const REQUEST_BYTES: usize = 28;
const MAGIC: u32 = 0x2560_9513;

const READ: u16 = 0;
const WRITE: u16 = 1;
pub(super) const DISC: u16 = 2;
const FLUSH: u16 = 3;
const TRIM: u16 = 4;
const WRITE_ZEROES: u16 = 6;
const BLOCK_STATUS: u16 = 7;

const FLAG_DF: u16 = 1 << 2;
const FLAG_REQ_ONE: u16 = 1 << 3;

#[derive(Clone, Copy)]
pub(super) enum Errno {
    NotPermitted = 1,
    Io = 5,
    Invalid = 22,
    Overflow = 75,
}

pub(super) struct Request {
    flags: u16,
    pub(super) command: u16,
    pub(super) cookie: u64,
    offset: u64,
    length: u32,
}

pub(super) enum Work {
    Read(Range<u64>),
    Map { range: Range<u64>, most: u32 },
    Nothing,
}

type Checked<T> = Result<T, (Errno, &'static str)>;

impl Request {
    pub(super) fn parse(header: &[u8; REQUEST_BYTES]) -> io::Result<Self> {
        let mut header = &header[..];
        if header.get_u32() != MAGIC {
            return Err(breach("a request has the wrong magic number"));
        }
        let request = Self {
            flags: header.get_u16(),
            command: header.get_u16(),
            cookie: header.get_u64(),
            offset: header.get_u64(),
            length: header.get_u32(),
        };
        if request.payload() > LONGEST_PAYLOAD as usize {
            return Err(breach("a write is far too long"));
        }
        Ok(request)
    }

    /// How many bytes follow the header.
    pub(super) fn payload(&self) -> usize {
        if self.command == WRITE { self.length as usize } else { 0 }
    }

    pub(super) fn check(&self, terms: &Terms) -> Checked<Work> {
        match self.command {
            READ => {
                // No reply is ever fragmented, so this flag asks for nothing new.
                self.allow_flags(if terms.structured { FLAG_DF } else { 0 })?;
                let range = self.range(terms.size)?;
                if self.length > LONGEST_PAYLOAD {
                    // `EOVERFLOW` came with structured replies, and older clients do not know it.
                    let errno = if terms.structured { Errno::Overflow } else { Errno::Invalid };
                    return Err((errno, "the read is longer than the largest block size"));
                }
                Ok(Work::Read(range))
            }
            BLOCK_STATUS if terms.allocation => {
                self.allow_flags(FLAG_REQ_ONE)?;
                let most = if self.flags == FLAG_REQ_ONE { 1 } else { MOST_STRETCHES };
                Ok(Work::Map { range: self.range(terms.size)?, most })
            }
            BLOCK_STATUS => Err((Errno::Invalid, "no metadata context was selected for this export")),
            FLUSH if self.offset == 0 && self.length == 0 => self.allow_flags(0).map(|()| Work::Nothing),
            FLUSH => Err((Errno::Invalid, "a flush takes no range")),
            WRITE | TRIM | WRITE_ZEROES => Err((Errno::NotPermitted, "the export is read-only")),
            _ => Err((Errno::Invalid, "this server does not know that command")),
        }
    }

    fn allow_flags(&self, allowed: u16) -> Checked<()> {
        if self.flags & !allowed == 0 {
            Ok(())
        } else {
            Err((Errno::Invalid, "a flag does not apply to that command"))
        }
    }

    fn range(&self, size: u64) -> Checked<Range<u64>> {
        match self.offset.checked_add(self.length.into()) {
            _ if self.length == 0 => Err((Errno::Invalid, "the range is empty")),
            Some(end) if end <= size => Ok(self.offset..end),
            _ => Err((Errno::Invalid, "the range passes the end of the export")),
        }
    }
}
