//! Replies as bytes, simple or structured. A structured one is always a single chunk. No I/O.

use bytes::{Buf, BufMut, Bytes, buf::Chain};

use super::{ALLOCATION_ID, request::Errno};
use crate::{export::Stretch, wire::clipped};

const SIMPLE_MAGIC: u32 = 0x6744_6698;
const STRUCTURED_MAGIC: u32 = 0x668e_33ef;
const FLAG_DONE: u16 = 1;

const OFFSET_DATA: u16 = 1;
const BLOCK_STATUS: u16 = 5;
const ERROR: u16 = (1 << 15) + 1;

const HOLE_AND_ZERO: u32 = 0b11;
pub(super) const DESCRIPTOR_BYTES: u32 = 8;

/// A header and a payload, kept apart so that an export's bytes are not copied.
pub(super) type Reply = Chain<Bytes, Bytes>;

pub(super) struct Replier {
    pub(super) cookie: u64,
    pub(super) structured: bool,
}

impl Replier {
    pub(super) fn done(&self) -> Reply {
        self.simple(0, Bytes::new())
    }

    pub(super) fn data(&self, offset: u64, data: Bytes) -> Reply {
        if self.structured {
            self.chunk(OFFSET_DATA, &offset.to_be_bytes(), data)
        } else {
            self.simple(0, data)
        }
    }

    /// The stretches lie within a request, whose length has 32 bits.
    pub(super) fn stretches(&self, stretches: &[Stretch]) -> Reply {
        let mut descriptors = Vec::with_capacity(stretches.len() * DESCRIPTOR_BYTES as usize);
        for stretch in stretches {
            descriptors.put_u32(stretch.bytes as u32);
            descriptors.put_u32(if stretch.is_hole { HOLE_AND_ZERO } else { 0 });
        }
        self.chunk(BLOCK_STATUS, &ALLOCATION_ID.to_be_bytes(), descriptors.into())
    }

    pub(super) fn error(&self, errno: Errno, message: &str) -> Reply {
        if !self.structured {
            return self.simple(errno as u32, Bytes::new());
        }
        let message = clipped(message);
        let fields = [&(errno as u32).to_be_bytes()[..], &(message.len() as u16).to_be_bytes()].concat();
        self.chunk(ERROR, &fields, Bytes::copy_from_slice(message))
    }

    fn simple(&self, errno: u32, payload: Bytes) -> Reply {
        let mut header = Vec::with_capacity(16);
        header.put_u32(SIMPLE_MAGIC);
        header.put_u32(errno);
        header.put_u64(self.cookie);
        Bytes::from(header).chain(payload)
    }

    fn chunk(&self, kind: u16, fields: &[u8], payload: Bytes) -> Reply {
        let mut header = Vec::with_capacity(20 + fields.len());
        header.put_u32(STRUCTURED_MAGIC);
        header.put_u16(FLAG_DONE);
        header.put_u16(kind);
        header.put_u64(self.cookie);
        header.put_u32((fields.len() + payload.len()) as u32);
        header.put_slice(fields);
        Bytes::from(header).chain(payload)
    }
}
