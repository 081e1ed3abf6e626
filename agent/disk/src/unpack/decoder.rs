//! Takes off one compression. Parallel tools write several parts end to end, and others add to the last one.

use std::{
    cell::Cell,
    io::{self, Read},
    rc::Rc,
};

use super::{legacy_lz4::LegacyLz4, lookahead::Lookahead};
use crate::{Content, Packing, by_magic};

/// What `zstd --long=31` needs.
const MAX_WINDOW_BITS: u32 = 31;
/// Twice what OpenWrt may append. More than this is rather a part whose start is damaged.
const MAX_TRAILER: usize = 64 << 10;

pub(super) struct Decoder<'a> {
    packing: Packing,
    /// None at the end.
    part: Option<Part<'a>>,
    /// Counts the bytes after the last part that nothing explains.
    ignored: Rc<Cell<usize>>,
}

enum Part<'a> {
    Gzip(Box<flate2::bufread::GzDecoder<Lookahead<'a>>>),
    Xz(Box<lzma_rust2::XzReader<Lookahead<'a>>>),
    Zstd(zstd::Decoder<'static, Lookahead<'a>>),
    Bzip2(bzip2::bufread::BzDecoder<Lookahead<'a>>),
    Lz4(lz4::Decoder<Lookahead<'a>>),
    LegacyLz4(LegacyLz4<'a>),
    Lzma(Box<lzma_rust2::LzmaReader<Lookahead<'a>>>),
}

impl<'a> Decoder<'a> {
    pub(super) fn new(packed: Lookahead<'a>, packing: Packing, ignored: Rc<Cell<usize>>) -> io::Result<Self> {
        Ok(Self { packing, part: Some(Part::begin(packed, packing)?), ignored })
    }

    fn next_part(&self, mut rest: Lookahead<'a>) -> io::Result<Option<Part<'a>>> {
        // bsdtar pads what it writes to a pipe.
        rest.skip_zeros()?;
        if resembles_a_part(rest.peek(512)?, self.packing) {
            return Part::begin(rest, self.packing).map(Some);
        }
        let trailer = rest.peek(MAX_TRAILER + 1)?;
        if trailer.len() > MAX_TRAILER || matches!(by_magic(trailer), Some(Content::Packed(_))) {
            return Err(io::Error::other("data of another kind follows what is compressed"));
        }
        let is_openwrts = trailer.last_chunk::<16>().is_some_and(|last| last.starts_with(b"FWx0"));
        self.ignored.set(self.ignored.get() + if is_openwrts { 0 } else { trailer.len() });
        Ok(None)
    }
}

/// A part whose magic is cut or has one wrong byte must fail, and not be left out as a trailer.
fn resembles_a_part(next: &[u8], packing: Packing) -> bool {
    const SKIPPABLE: &[u8] = b"\x50\x2a\x4d\x18";
    let magics: &[&[u8]] = match packing {
        Packing::Gzip => &[b"\x1f\x8b\x08"],
        Packing::Zstd => &[b"\x28\xb5\x2f\xfd", SKIPPABLE],
        Packing::Bzip2 => &[b"BZh"],
        Packing::Lz4 => &[b"\x04\x22\x4d\x18", LegacyLz4::MAGIC, SKIPPABLE],
        Packing::Lzma => &[b"\x5d\0\0"],
        _ => &[],
    };
    let is_like = |magic: &&[u8]| {
        let wrong = magic.iter().zip(next).filter(|(wanted, byte)| wanted != byte).count();
        wrong <= usize::from(next.len() >= magic.len())
    };
    !next.is_empty() && magics.iter().any(is_like)
}

impl Read for Decoder<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while let Some(part) = self.part.as_mut().filter(|_| !buffer.is_empty()) {
            let read = part.reader().read(buffer)?;
            if read > 0 {
                return Ok(read);
            }
            if let Some(ended) = self.part.take() {
                self.part = self.next_part(ended.rest()?)?;
            }
        }
        Ok(0)
    }
}

impl<'a> Part<'a> {
    fn begin(mut packed: Lookahead<'a>, packing: Packing) -> io::Result<Self> {
        Ok(match packing {
            Packing::Gzip => Self::Gzip(flate2::bufread::GzDecoder::new(packed).into()),
            // Its format provides for several parts and for padding.
            Packing::Xz => Self::Xz(lzma_rust2::XzReader::new(packed, true).into()),
            Packing::Zstd => {
                let mut decoder = zstd::Decoder::with_buffer(packed)?.single_frame();
                decoder.window_log_max(MAX_WINDOW_BITS)?;
                Self::Zstd(decoder)
            }
            Packing::Bzip2 => Self::Bzip2(bzip2::bufread::BzDecoder::new(packed)),
            Packing::Lz4 if packed.peek(4)? == LegacyLz4::MAGIC => Self::LegacyLz4(LegacyLz4::new(packed)),
            Packing::Lz4 => Self::Lz4(lz4::Decoder::new(packed)?),
            Packing::Lzma => {
                let mut decoder = lzma_rust2::LzmaReader::new_mem_limit(packed, u32::MAX, None)?;
                // It has no checksum, so its ending in the right state is all that shows damage.
                decoder.set_relaxed_end_condition(false);
                Self::Lzma(decoder.into())
            }
            Packing::Tar | Packing::Zip | Packing::AndroidSparse => {
                return Err(io::ErrorKind::Unsupported.into());
            }
        })
    }

    fn reader(&mut self) -> &mut dyn Read {
        match self {
            Self::Gzip(decoder) => decoder,
            Self::Xz(decoder) => decoder,
            Self::Zstd(decoder) => decoder,
            Self::Bzip2(decoder) => decoder,
            Self::Lz4(decoder) => decoder,
            Self::LegacyLz4(decoder) => decoder,
            Self::Lzma(decoder) => decoder,
        }
    }

    /// What follows a part that has been read to its end.
    fn rest(self) -> io::Result<Lookahead<'a>> {
        Ok(match self {
            Self::Gzip(decoder) => decoder.into_inner(),
            Self::Xz(decoder) => decoder.into_inner(),
            Self::Zstd(decoder) => decoder.finish(),
            Self::Bzip2(decoder) => decoder.into_inner(),
            // Only here does it tell the end of its frame from the end of its input.
            Self::Lz4(decoder) => match decoder.finish() {
                (rest, Ok(())) => rest,
                (_, Err(_)) => return Err(io::ErrorKind::UnexpectedEof.into()),
            },
            Self::LegacyLz4(decoder) => decoder.packed,
            Self::Lzma(decoder) => {
                let (mut rest, unused) = decoder.into_parts();
                rest.unread(unused);
                rest
            }
        })
    }
}
