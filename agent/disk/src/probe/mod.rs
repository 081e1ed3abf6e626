//! Tells what a file is from its content.

mod foreign;
mod magic;
mod text;

use blockferry_model::failure::{Failure, Kind, Result};
pub use magic::{Packing, by_magic, is_tar_header};

use super::{Contents, Declared, Format, Input, contents::SUPERBLOCKS, fixed_vhd_size};

/// How many of a file's first bytes decide what it is: enough to see a file system behind a seeming magic.
pub const HEAD: u64 = SUPERBLOCKS;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Content {
    Disk(Format),
    Layer,
    Packed(Packing),
}

/// What a file is when nothing is declared. A description completes "FILE is …".
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Recognition {
    Read(Content),
    /// It may hold a disk, but not in a form that is read.
    Unread(&'static str),
    /// It holds no disk.
    Text(String),
    /// A fixed VHD by its end, and this by its start.
    Ambiguous(Content),
}

impl Declared {
    pub fn content(self) -> Option<Content> {
        Some(match self {
            Self::Auto => return None,
            Self::Raw => Content::Disk(Format::Raw),
            Self::Qcow2 => Content::Disk(Format::Qcow2),
            Self::Vmdk => Content::Disk(Format::Vmdk),
            Self::Vhd => Content::Disk(Format::Vhd),
            Self::Vhdx => Content::Disk(Format::Vhdx),
            Self::Vdi => Content::Disk(Format::Vdi),
            Self::Hyperlayer => Content::Layer,
            Self::Simg => Content::Packed(Packing::AndroidSparse),
            Self::RawGzip => Content::Packed(Packing::Gzip),
            Self::RawXz => Content::Packed(Packing::Xz),
            Self::RawZstd => Content::Packed(Packing::Zstd),
            Self::RawBzip2 => Content::Packed(Packing::Bzip2),
            Self::RawLz4 => Content::Packed(Packing::Lz4),
            Self::RawLzma => Content::Packed(Packing::Lzma),
            Self::RawTar => Content::Packed(Packing::Tar),
            Self::RawZip => Content::Packed(Packing::Zip),
        })
    }

    /// What is declared of the disk, once it is out of its packing.
    pub fn unpacked(self) -> Self {
        match self.content() {
            Some(Content::Packed(packing)) if packing != Packing::AndroidSparse => Self::Raw,
            _ => self,
        }
    }

    pub fn mismatch(self, name: &str) -> Failure {
        Kind::Usage.because(format!(
            "{name} was declared {self}, but is not; `--format auto` lets its content decide"
        ))
    }
}

/// What `input` is. A declared format is held against the content, except that raw is never looked into.
pub fn identify(input: &Input, declared: Declared) -> Result<Content> {
    let expected = match declared.content() {
        Some(raw @ Content::Disk(Format::Raw)) => return Ok(raw),
        expected => expected,
    };
    match (expected, recognise(input)?) {
        (_, Recognition::Text(what)) => {
            Err(input.refused(format!("{what}; `--format raw` takes it as it is")))
        }
        // Unpacking it shows whether it is that.
        (Some(packed @ Content::Packed(_)), _) => Ok(packed),
        (_, Recognition::Unread(what)) => {
            Err(input.refused(format!("{what}, or give `--format raw` if it really is a raw disk")))
        }
        (None, Recognition::Read(content)) | (_, Recognition::Read(content @ Content::Packed(_))) => {
            Ok(content)
        }
        (Some(expected), Recognition::Read(content) | Recognition::Ambiguous(content))
            if content == expected =>
        {
            Ok(content)
        }
        (Some(vhd @ Content::Disk(Format::Vhd)), Recognition::Ambiguous(_)) => Ok(vhd),
        (Some(_), _) => Err(declared.mismatch(&input.name())),
        // A guest can write either end of its disk, so neither is believed over the other.
        (None, Recognition::Ambiguous(_)) => Err(input
            .refused("a fixed VHD by its footer, and something else by its start; say which with --format")),
    }
}

pub fn recognise(input: &Input) -> Result<Recognition> {
    let head = input.read_some(0, HEAD)?;
    Ok(match (by_head(&head), fixed_vhd_size(input)?) {
        (Some(content), Some(_)) => Recognition::Ambiguous(content),
        (Some(content), None) => Recognition::Read(content),
        (None, Some(_)) => Recognition::Read(Content::Disk(Format::Vhd)),
        (None, None) => match foreign::describe(input, &head, !Contents::of(&head[..])?.is_blank())? {
            Some(what) => Recognition::Unread(what),
            None => text::describe(input)?
                .map_or(Recognition::Read(Content::Disk(Format::Raw)), Recognition::Text),
        },
    })
}

/// What a file's first [`HEAD`] bytes say that it is. A disk's first bytes are boot code, or unused, and so
/// can resemble any magic: what lies behind them then decides.
pub fn by_head(head: &[u8]) -> Option<Content> {
    by_magic(head).filter(|content| {
        let contents = Contents::of(head).ok();
        match content {
            // Its header has a checksum, or a magic in the middle of a sector.
            Content::Packed(Packing::Tar) => true,
            Content::Packed(_) => contents.is_none_or(|found| found.is_blank()),
            // These store the guest's blocks as they are, so a superblock may lie just where a raw disk has it.
            Content::Disk(_) | Content::Layer => contents.is_none_or(|found| !found.is_partitioned()),
        }
    })
}
