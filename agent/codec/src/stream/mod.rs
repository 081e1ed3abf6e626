//! Streams: compressed data inside a disk. One early change alters all of a stream's later bytes, so it is patched
//! unpacked, and packed again at the destination.
//!
//! A stream is the least that can be unpacked alone, such as one block of an lz4 or xz file. The headers and checksums
//! around it are ordinary bytes.

mod bits;
mod containers;
mod deflate;
mod input;
mod lz4;
mod misses;
mod xz;
mod zstd;

use std::{
    io::{self, Read},
    ops::Range,
};

use blockferry_model::{
    block::Buffer,
    failure::{Malformed, Result, ensure},
};
pub(crate) use containers::Container;
pub(crate) use input::Input;
use serde::{Deserialize, Serialize};

use crate::{
    Pulse, Sequence,
    delta::{self, Delta},
};

/// The most that a stream may have, packed and unpacked.
pub(crate) const MAX_PACKED: usize = 96 << 20;
pub(crate) const MAX_UNPACKED: usize = 256 << 20;
/// What beginning on one counts as, in unpacked bytes.
pub(crate) const HEADER_COST: u64 = 16 << 10;
/// A near miss is corrected if that takes less than half of the stream.
const NEAR_MISS: usize = 2;

/// All that must be known to unpack a stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) enum Format {
    Deflate,
    /// It does not show its own end.
    Lz4 {
        packed: u32,
    },
    Xz(xz::Filters),
    Zstd,
}

/// A stream, and the bytes of an image that it lies in, in its own order.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Stream {
    pub(crate) format: Format,
    pub(crate) ranges: Vec<Range<u64>>,
}

impl Stream {
    pub(crate) fn packed_bytes(&self) -> u64 {
        self.ranges.iter().map(|range| range.end - range.start).sum()
    }

    pub(crate) fn read(&self, image: &Sequence) -> Result<Buffer> {
        let mut packed = Buffer::with_room(self.packed_bytes() as usize);
        self.ranges.iter().try_for_each(|range| image.append_bytes(range.clone(), &mut packed))?;
        Ok(packed)
    }
}

impl Format {
    /// Unpacks as it is read, and leaves `input` where the stream ends.
    pub(crate) fn unpack<'a>(self, input: &'a mut Input) -> io::Result<Box<dyn Read + 'a>> {
        Ok(match self {
            Self::Deflate => Box::new(flate2::bufread::DeflateDecoder::new(input)),
            Self::Lz4 { packed } => Box::new(io::Cursor::new(lz4::unpack(input, packed)?)),
            Self::Xz(filters) => Box::new(xz::unpack(input, filters)?),
            Self::Zstd => Box::new(zstd::unpack(input)?),
        })
    }

    /// About how many unpacked bytes one core packs in a second, and by what share the best of our own compression
    /// beats this format's.
    pub(crate) fn speed_and_slack(self) -> (f64, f64) {
        match self {
            Self::Deflate => (10e6, 0.12),
            Self::Lz4 { .. } => (20e6, 0.25),
            Self::Xz(_) => (2e6, -0.1),
            Self::Zstd => (20e6, 0.0),
        }
    }

    /// The bytes of memory that packing takes, besides the stream itself.
    pub(crate) fn packing_memory(self, unpacked: usize) -> usize {
        match self {
            Self::Deflate | Self::Lz4 { .. } => unpacked.min(32 << 20),
            Self::Xz(filters) => filters.packing_memory(unpacked),
            Self::Zstd => zstd::packing_memory(unpacked),
        }
    }
}

/// How to get a stream's exact bytes from what it unpacks to.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct Recipe {
    method: Method,
    /// From what the method gives to the stream, if that is a near miss.
    fix: Option<Box<Delta>>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
enum Method {
    Deflate(Box<deflate::Method>),
    Lz4(lz4::Method),
    Xz(xz::Method),
    Zstd(Box<zstd::Method>),
}

impl Recipe {
    /// None if it was packed in a way that cannot be repeated here.
    pub(crate) fn find(format: Format, packed: &[u8], plain: &[u8], pulse: &Pulse) -> Option<Self> {
        let (method, tried) = match format {
            Format::Deflate => (Method::Deflate(deflate::Method::find(packed, plain, pulse)?.into()), None),
            Format::Lz4 { .. } => {
                lz4::Method::find(packed, plain).map(|(how, got)| (Method::Lz4(how), Some(got)))?
            }
            Format::Xz(filters) => (Method::Xz(xz::Method::find(filters, packed, plain, pulse)?), None),
            Format::Zstd => (Method::Zstd(zstd::Method::find(packed, plain, pulse)?.into()), None),
        };
        let fix = match tried.filter(|tried| tried != packed) {
            Some(tried) => Some(delta::difference(&tried, packed).ok()?.into()),
            None => None,
        };
        Some(Self { method, fix }).filter(|recipe| recipe.stored_bytes() <= packed.len() / NEAR_MISS)
    }

    /// About what it costs to send.
    pub(crate) fn stored_bytes(&self) -> usize {
        let method = match &self.method {
            Method::Deflate(method) => method.stored_bytes(),
            Method::Zstd(method) => method.stored_bytes(),
            Method::Lz4(_) | Method::Xz(_) => 0,
        };
        method + self.fix.as_deref().map_or(0, Delta::stored_bytes)
    }

    /// Gives `length` bytes. They are the stream's if this end's packers do as the other's did.
    pub(crate) fn pack(&self, format: Format, plain: &[u8], length: usize) -> Result<Vec<u8>> {
        let packed = match (&self.method, format) {
            (Method::Deflate(method), Format::Deflate) => method.pack(plain, length),
            (Method::Lz4(method), Format::Lz4 { .. }) => method.pack(plain),
            (Method::Xz(method), Format::Xz(filters)) => method.pack(filters, plain),
            (Method::Zstd(method), Format::Zstd) => method.pack(plain, length),
            _ => None,
        };
        let packed = packed.ok_or(Malformed("a stream cannot be packed as its recipe says"))?;
        let packed = match &self.fix {
            Some(fix) => delta::apply(&packed, fix, length)?,
            None => packed,
        };
        ensure(packed.len() == length, "a stream packs to another length here")?;
        Ok(packed)
    }
}
