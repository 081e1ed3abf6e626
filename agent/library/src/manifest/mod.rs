//! A manifest as a library stores it: a file that is written and read in bounded memory.
//!
//! ```text
//! header        magic (8), version (4), size (8), blocks (8), entries (8), checksum (20)
//! fingerprints  20 bytes for each block that is not zeros, in order
//! entries       the spans in order, then each level of branches; the last is the top
//! ```
//! Numbers are little-endian.

mod folder;
mod reader;
mod repeats;
mod writer;

use blockferry_model::{
    block::{Checksum, Fingerprint, Position},
    manifest::{Branch, Child, NodeName, Root, Seal},
};
use bytes::{Buf, BufMut};
pub use folder::Manifests;
pub use reader::Manifest;
pub use repeats::Repeats;
pub use writer::{NewManifest, Writer};

const MAGIC: [u8; 8] = *b"BFERRYMF";
const VERSION: u32 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct Header {
    size: u64,
    blocks: u64,
    entries: u64,
    checksum: Checksum,
}

impl Header {
    const LEN: usize = 56;

    fn fingerprint_offset(block: u64) -> u64 {
        Self::LEN as u64 + block * Fingerprint::LEN as u64
    }

    fn entry_offset(&self, index: u64) -> u64 {
        Self::fingerprint_offset(self.blocks) + index * Entry::LEN as u64
    }

    fn encode(&self) -> Vec<u8> {
        let mut bytes = MAGIC.to_vec();
        bytes.put_u32_le(VERSION);
        [self.size, self.blocks, self.entries].into_iter().for_each(|number| bytes.put_u64_le(number));
        bytes.put_slice(&self.checksum.0);
        bytes
    }

    /// The version of a manifest that begins like this, if it is a later one.
    fn newer_version(bytes: &[u8]) -> Option<u32> {
        Some(u32::from_le_bytes(*bytes.strip_prefix(&MAGIC)?.first_chunk()?)).filter(|&found| found > VERSION)
    }

    fn decode(bytes: &[u8; Self::LEN]) -> Option<Self> {
        let mut bytes = bytes.strip_prefix(&MAGIC)?.strip_prefix(&VERSION.to_le_bytes())?;
        let (size, blocks, entries) = (bytes.get_u64_le(), bytes.get_u64_le(), bytes.get_u64_le());
        Some(Self { size, blocks, entries, checksum: Checksum(take(&mut bytes)) })
    }

    fn root(&self, top: Option<Entry>) -> Root {
        Root { size: self.size, top: top.map(|top| Child { offset: top.start.0, name: top.name }) }
    }
}

/// A node at its place in the image.
#[derive(Clone, Copy, Debug)]
pub struct Entry {
    start: Position,
    /// The index of a span's first fingerprint, or of the entry of a branch's first child.
    first: u64,
    count: u32,
    pub name: NodeName,
    /// All zeros for a branch.
    seal: Seal,
}

impl Entry {
    const LEN: usize = 84;

    pub fn is_span(&self) -> bool {
        self.seal != Seal::default()
    }

    fn encode(&self) -> Vec<u8> {
        let numbers = [&self.start.0.to_le_bytes()[..], &self.first.to_le_bytes(), &self.count.to_le_bytes()];
        [&numbers.concat()[..], &self.name.0, &self.seal.0].concat()
    }

    fn decode(bytes: &[u8; Self::LEN]) -> Self {
        let mut bytes = &bytes[..];
        let (start, first, count) = (Position(bytes.get_u64_le()), bytes.get_u64_le(), bytes.get_u32_le());
        Self { start, first, count, name: NodeName(take(&mut bytes)), seal: Seal(take(&mut bytes)) }
    }
}

fn take<const N: usize>(bytes: &mut &[u8]) -> [u8; N] {
    std::array::from_fn(|_| bytes.get_u8())
}

/// The branch over these entries, of which there is at least one.
pub fn branch_over(children: &[Entry]) -> Branch {
    let child =
        |entry: &Entry| Child { offset: entry.start.0.wrapping_sub(children[0].start.0), name: entry.name };
    Branch { children: children.iter().map(child).collect() }
}
