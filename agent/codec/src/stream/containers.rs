//! Finds the headers of compressed files, and walks from each to its streams.

use std::{
    io::{self, BufRead, Read},
    sync::LazyLock,
};

use memchr::memmem::Finder;

use super::{Format, Input, lz4, xz};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Container {
    Gzip,
    ZipMember,
    Lz4Legacy,
    Lz4Frame,
    Xz,
    Zstd,
}

const MAGICS: [(Container, &[u8]); 6] = [
    (Container::Gzip, b"\x1f\x8b\x08"),
    (Container::ZipMember, b"PK\x03\x04"),
    (Container::Lz4Legacy, b"\x02\x21\x4c\x18"),
    (Container::Lz4Frame, b"\x04\x22\x4d\x18"),
    (Container::Xz, b"\xfd7zXZ\0"),
    (Container::Zstd, b"\x28\xb5\x2f\xfd"),
];
/// Of a name or a comment in a gzip header.
const LONGEST_TEXT: u64 = 4096;

/// Reads one stream to its end, or fails. With no format, it is told of a part that is passed over.
pub(crate) type Visit<'a> = dyn FnMut(Option<Format>, &mut Input) -> io::Result<()> + 'a;

impl Container {
    /// Where in `bytes` one may begin. Any magic also occurs by chance.
    pub(crate) fn find_all(bytes: &[u8]) -> impl Iterator<Item = (usize, Self)> {
        static FINDERS: LazyLock<[(Container, Finder); 6]> =
            LazyLock::new(|| MAGICS.map(|(container, magic)| (container, Finder::new(magic))));
        FINDERS.iter().flat_map(move |(container, finder)| finder.find_iter(bytes).map(|at| (at, *container)))
    }

    /// Visits the streams of the file that `input` is at. An error says only that there are no more.
    pub(crate) fn walk(self, input: &mut Input, visit: &mut Visit) -> io::Result<()> {
        match self {
            Self::Gzip => skip_gzip_header(input).and_then(|()| visit(Some(Format::Deflate), input)),
            Self::ZipMember => skip_zip_header(input).and_then(|()| visit(Some(Format::Deflate), input)),
            Self::Lz4Legacy => walk_legacy_lz4(input, visit),
            Self::Lz4Frame => walk_lz4_frame(input, visit),
            Self::Xz => walk_xz(input, visit),
            Self::Zstd => visit(Some(Format::Zstd), input),
        }
    }
}

fn expect(holds: bool) -> io::Result<()> {
    if holds { Ok(()) } else { Err(io::ErrorKind::InvalidData.into()) }
}

/// RFC 1952, section 2.3.
fn skip_gzip_header(input: &mut Input) -> io::Result<()> {
    let [_, _, _, flags, ..] = input.array::<10>()?;
    let [has_crc, has_extra, has_name, has_comment] = [2, 4, 8, 16].map(|flag| flags & flag != 0);
    expect(flags < 32)?;
    if has_extra {
        let length = u16::from_le_bytes(input.array()?);
        input.skip(length.into());
    }
    for _ in 0..u8::from(has_name) + u8::from(has_comment) {
        input.take(LONGEST_TEXT).skip_until(0)?;
    }
    input.skip(if has_crc { 2 } else { 0 });
    Ok(())
}

/// A local file header, of a member that is deflated and not encrypted.
fn skip_zip_header(input: &mut Input) -> io::Result<()> {
    let header = input.array::<30>()?;
    let field = |at: usize| u64::from(u16::from_le_bytes([header[at], header[at + 1]]));
    expect(field(6) & 1 == 0 && field(8) == 8)?;
    input.skip(field(26) + field(28));
    Ok(())
}

/// Blocks with their lengths, and nothing to mark the last. Linux kernels are packed so.
fn walk_legacy_lz4(input: &mut Input, visit: &mut Visit) -> io::Result<()> {
    input.skip(4);
    loop {
        let packed = u32::from_le_bytes(input.array()?);
        expect((1..=lz4::MAX_PACKED).contains(&packed))?;
        visit(Some(Format::Lz4 { packed }), input)?;
    }
}

fn walk_lz4_frame(input: &mut Input, visit: &mut Visit) -> io::Result<()> {
    const STORED: u32 = 1 << 31;
    let [.., flags, _] = input.array::<6>()?;
    // Version 1, with blocks that need no other and no dictionary.
    expect(flags & 0b1110_0011 == 0b0110_0000)?;
    input.skip(if flags & 8 == 0 { 1 } else { 9 });
    loop {
        let length = u32::from_le_bytes(input.array()?);
        expect((1..=lz4::MAX_PACKED).contains(&(length & !STORED)))?;
        match length & STORED {
            0 => visit(Some(Format::Lz4 { packed: length }), input)?,
            _ => visit(None, input).map(|()| input.skip((length & !STORED).into()))?,
        }
        input.skip(if flags & 16 == 0 { 0 } else { 4 });
    }
}

fn walk_xz(input: &mut Input, visit: &mut Visit) -> io::Result<()> {
    let [_, _, _, _, _, _, reserved, check, ..] = input.array::<12>()?;
    expect(reserved == 0 && check < 16)?;
    loop {
        // A length of zero begins the index, which follows the last block.
        let [words] = input.array()?;
        let mut header = vec![0; usize::from(words) * 4 + 3];
        expect(words > 0).and_then(|()| input.read_exact(&mut header))?;
        visit(Some(Format::Xz(xz::Filters::of_block(&header).ok_or(io::ErrorKind::InvalidData)?)), input)?;
        let check_bytes = if check == 0 { 0 } else { 4 << ((check - 1) / 3) };
        input.skip(input.position().wrapping_neg() % 4 + check_bytes);
    }
}
