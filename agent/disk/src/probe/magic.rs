//! The first bytes of the formats that are read.

use std::io::{self, Read};

use super::Content;
use crate::{Format, input::little};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Packing {
    Gzip,
    Xz,
    Zstd,
    Bzip2,
    Lz4,
    Lzma,
    Tar,
    Zip,
    AndroidSparse,
}

impl Packing {
    pub fn is_compression(self) -> bool {
        !matches!(self, Self::Tar | Self::Zip | Self::AndroidSparse)
    }
}

pub fn by_magic(head: &[u8]) -> Option<Content> {
    let has = |offset: usize, magic: &[u8]| head.get(offset..).is_some_and(|rest| rest.starts_with(magic));
    Some(match head {
        // A tar begins with a file's name, which may be anything.
        _ if is_tar_header(head) => Content::Packed(Packing::Tar),
        [b'Q', b'F', b'I', 0xfb, 0, 0, 0, 1, ..] => return None,
        [b'Q', b'F', b'I', 0xfb, ..] => Content::Disk(Format::Qcow2),
        [0x1f, 0x8b, 0x08, ..] => Content::Packed(Packing::Gzip),
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Content::Packed(Packing::Xz),
        [0x28, 0xb5, 0x2f, 0xfd, ..] => Content::Packed(Packing::Zstd),
        _ if is_lz4(head) => Content::Packed(Packing::Lz4),
        // A skippable frame, which zstd and lz4 have in common. Their parallel tools begin with one.
        [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            let next = head.get(4..8).and_then(|length| head.get(8 + little(length, 0, 4) as usize..));
            Content::Packed(if next.is_some_and(is_lz4) { Packing::Lz4 } else { Packing::Zstd })
        }
        // A block, or the end of an empty stream.
        [b'B', b'Z', b'h', b'1'..=b'9', ..] if has(4, b"1AY&SY") || has(4, b"\x17rE8P\x90") => {
            Content::Packed(Packing::Bzip2)
        }
        [b'P', b'K', 3, 4, ..] | [b'P', b'K', 5, 6, 0, 0, 0, 0, ..] => Content::Packed(Packing::Zip),
        [0x3a, 0xff, 0x26, 0xed, 1, 0, ..] => Content::Packed(Packing::AndroidSparse),
        _ if has(257, b"ustar\0") || has(257, b"ustar ") => Content::Packed(Packing::Tar),
        _ if has(0, b"KDMV") || is_vmdk_descriptor(head) => Content::Disk(Format::Vmdk),
        _ if has(0, b"conectix") => Content::Disk(Format::Vhd),
        _ if has(0, b"vhdxfile") => Content::Disk(Format::Vhdx),
        _ if has(0x40, b"\x7f\x10\xda\xbe") => Content::Disk(Format::Vdi),
        _ if has(0, b"HYPERLAYER/") => Content::Layer,
        _ if is_lzma(head) => Content::Packed(Packing::Lzma),
        _ => return None,
    })
}

/// Today's framing, or the legacy one that kernels use.
fn is_lz4(head: &[u8]) -> bool {
    matches!(head, [0x04, 0x22, 0x4d, 0x18, ..] | [0x02, 0x21, 0x4c, 0x18, ..])
}

/// The oldest headers, and labels, have no magic. All have the sum of their bytes, in octal.
pub fn is_tar_header(head: &[u8]) -> bool {
    let Some(header) = head.get(..512) else { return false };
    let others = header[..148].iter().chain(&header[156..]);
    let sum = others.map(|&byte| u32::from(byte)).sum::<u32>() + 8 * u32::from(b' ');
    let stated =
        str::from_utf8(&header[148..156]).map(|text| u32::from_str_radix(text.trim_matches([' ', '\0']), 8));
    // Some field always ends in a zero, which tells a header from text.
    header[0] != 0 && header.contains(&0) && stated == Ok(Ok(sum))
}

/// `.lzma` has no magic either. It begins with its settings, its dictionary's size, its own size and a zero.
fn is_lzma(head: &[u8]) -> bool {
    const USUAL_SETTINGS: u8 = 0x5d;
    const TRIAL: usize = 512;
    let Some((header, data @ [0, ..])) = head.split_at_checked(13) else { return false };
    let (settings, dictionary, size) = (header[0], little(header, 1, 4), little(header, 5, 8));
    // Encoders round it up to a power of two, or three times one, or whole mebibytes.
    let is_round =
        dictionary >= 4096 && (dictionary >> dictionary.trailing_zeros() <= 3 || dictionary % (1 << 20) == 0);
    if !is_round || !(size == u64::MAX || (1..1 << 48).contains(&size)) {
        return false;
    }
    if settings == USUAL_SETTINGS && size == u64::MAX {
        return true;
    }
    // Noise soon asks for bytes from before the start. Zeros decode without fault, but no encoder writes them.
    let (data, limit) = (&data[..data.len().min(TRIAL)], 1 << 20);
    let trial = lzma_rust2::LzmaReader::new_with_props(data, size, settings, limit, None)
        .and_then(|decoder| io::copy(&mut decoder.take(limit.into()), &mut io::sink()));
    data.iter().take(5).any(|&byte| byte != 0)
        && trial.err().is_none_or(|error| error.kind() == io::ErrorKind::UnexpectedEof)
}

fn is_vmdk_descriptor(head: &[u8]) -> bool {
    let text = String::from_utf8_lossy(&head[..head.len().min(512)]);
    let lines = text.trim_start_matches('\u{feff}').split(['\r', '\n']);
    let mut lines = lines.map(str::trim).filter(|line| !line.is_empty());
    lines.clone().next().is_some_and(|first| first.eq_ignore_ascii_case("# Disk DescriptorFile"))
        || (lines.find(|line| !line.starts_with('#')).is_some_and(|first| first.starts_with("version="))
            && text.contains("CID="))
}
