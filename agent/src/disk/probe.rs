//! Tells what a file is from its content.

use blockferry_common::failure::{Kind, Result};

use super::{Declared, Format, Input, chain::fixed_vhd_size};

/// How many of a file's first bytes decide what it is.
pub(crate) const HEAD: u64 = 512;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Content {
    Disk(Format),
    Layer,
    Packed(Packing),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Packing {
    Gzip,
    Xz,
    Zstd,
    Tar,
}

/// Shipping one of these as a raw disk would help nobody.
const UNREAD: [(&[u8], &str); 9] = [
    (b"QFI\xfb\0\0\0\x01", "a qcow version 1 image; convert it with qemu-img"),
    (b"QED\0", "a QED image; convert it with qemu-img"),
    (b"WithoutFreeSpace", "a Parallels image; convert it with qemu-img"),
    (b"WithouFreSpacExt", "a Parallels image; convert it with qemu-img"),
    (b"COWD", "an ESXi snapshot extent; convert its descriptor with qemu-img"),
    (b"BZh91AY&SY", "compressed with bzip2; pipe it through bzcat into `agent add -`"),
    (b"\x04\x22\x4d\x18", "compressed with lz4; pipe it through lz4cat into `agent add -`"),
    (b"PK\x03\x04", "a zip archive; unpack it first"),
    (b"7z\xbc\xaf\x27\x1c", "a 7z archive; unpack it first"),
];

impl Declared {
    pub(crate) fn content(self) -> Option<Content> {
        Some(match self {
            Self::Auto => return None,
            Self::Raw => Content::Disk(Format::Raw),
            Self::Qcow2 => Content::Disk(Format::Qcow2),
            Self::Vmdk => Content::Disk(Format::Vmdk),
            Self::Vhd => Content::Disk(Format::Vhd),
            Self::Vhdx => Content::Disk(Format::Vhdx),
            Self::Vdi => Content::Disk(Format::Vdi),
            Self::Hyperlayer => Content::Layer,
            Self::RawGzip => Content::Packed(Packing::Gzip),
            Self::RawXz => Content::Packed(Packing::Xz),
            Self::RawZstd => Content::Packed(Packing::Zstd),
            Self::RawTar => Content::Packed(Packing::Tar),
        })
    }

    /// What is declared of the disk, once it is out of its packing.
    pub(crate) fn unpacked(self) -> Self {
        if matches!(self.content(), Some(Content::Packed(_))) { Self::Raw } else { self }
    }
}

/// What `input` is. A declared format is held against the content, except that raw is never looked into.
pub(crate) fn identify(input: &Input, declared: Declared) -> Result<Content> {
    let expected = declared.content();
    if let Some(content @ (Content::Disk(Format::Raw) | Content::Packed(_))) = expected {
        return Ok(content);
    }
    let head = input.read_some(0, HEAD)?;
    let by_head = by_head(&head);
    let by_footer = fixed_vhd_size(input)?.map(|_| Content::Disk(Format::Vhd));
    let unread = UNREAD.iter().find(|(magic, _)| is_like(&head, magic)).map(|known| known.1);
    match (expected, by_head, by_footer) {
        (Some(expected), ..) if [by_head, by_footer].contains(&Some(expected)) => Ok(expected),
        (Some(_), Some(packed @ Content::Packed(_)), None) => Ok(packed),
        (Some(_), ..) => Err(Kind::Usage.because(format!(
            "{} was declared {declared}, but is not; `--format auto` lets its content decide",
            input.name()
        ))),
        // A guest can write either end of its disk, so neither is believed over the other.
        (None, Some(_), Some(_)) => Err(input
            .refused("a fixed VHD by its footer, and something else by its start; say which with --format")),
        (None, Some(content), None) | (None, None, Some(content)) => Ok(content),
        (None, None, None) => unread.map_or(Ok(Content::Disk(Format::Raw)), |what| {
            Err(input.refused(format!("{what}, or give `--format raw` if it really is a raw disk")))
        }),
    }
}

/// bzip2's fourth byte is its level.
fn is_like(head: &[u8], magic: &[u8]) -> bool {
    head.starts_with(magic)
        || (magic.starts_with(b"BZh") && head.starts_with(b"BZh") && head.get(4..10) == magic.get(4..10))
}

/// What a file's first [`HEAD`] bytes say that it is.
pub(crate) fn by_head(head: &[u8]) -> Option<Content> {
    let has = |offset: usize, magic: &[u8]| head.get(offset..).is_some_and(|rest| rest.starts_with(magic));
    Some(match head {
        [b'Q', b'F', b'I', 0xfb, 0, 0, 0, 1, ..] => return None,
        [b'Q', b'F', b'I', 0xfb, ..] => Content::Disk(Format::Qcow2),
        [0x1f, 0x8b, 0x08, ..] => Content::Packed(Packing::Gzip),
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => Content::Packed(Packing::Xz),
        // pzstd begins with a skippable frame.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => Content::Packed(Packing::Zstd),
        _ if has(257, b"ustar\0") || has(257, b"ustar ") => Content::Packed(Packing::Tar),
        _ if has(0, b"KDMV") || is_vmdk_descriptor(head) => Content::Disk(Format::Vmdk),
        _ if has(0, b"conectix") => Content::Disk(Format::Vhd),
        _ if has(0, b"vhdxfile") => Content::Disk(Format::Vhdx),
        _ if has(0x40, b"\x7f\x10\xda\xbe") => Content::Disk(Format::Vdi),
        _ if has(0, b"HYPERLAYER/") => Content::Layer,
        _ => return None,
    })
}

fn is_vmdk_descriptor(head: &[u8]) -> bool {
    let text = String::from_utf8_lossy(head);
    let mut lines =
        text.trim_start_matches('\u{feff}').lines().map(str::trim).filter(|line| !line.is_empty());
    lines.clone().next().is_some_and(|first| first.eq_ignore_ascii_case("# Disk DescriptorFile"))
        || (lines.find(|line| !line.starts_with('#')).is_some_and(|first| first.starts_with("version="))
            && text.contains("CID="))
}
