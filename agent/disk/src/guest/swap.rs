//! Linux's swap areas, of which only the first page outlasts a boot.

use blockferry_model::block::is_zero;

use super::{
    doubt::{Believed, Doubt, alone, understood},
    free::Free,
    volume::Volume,
};
use crate::{
    contents::{SWAP_MAGIC, swap_header},
    input::little,
};

/// What may have been made over a swap area without touching its header: bcache, ZFS, JFS, GFS2 and ReiserFS. Swap has
/// no maps whose damage would show that.
const SUCCESSORS: [(usize, &[u8]); 5] = [
    (0x1018, b"\xc6\x85\x73\xf6\x4e\x1a\x45\xca"),
    (0x4014, b"\0\0\0\x07version"),
    (0x8000, b"JFS1"),
    (0x10000, b"\x01\x16\x19\x70"),
    (0x10034, b"ReIsEr"),
];

/// `start` is as much of the volume as holds any superblock.
pub(super) fn free(volume: Volume, start: &[u8]) -> Believed<Free> {
    let header = swap_header(start).filter(|header| header.ends_with(SWAP_MAGIC)).ok_or(Doubt::Hibernated)?;
    understood(little(header, 1024, 4) == 1, "its header has an unknown version")?;
    let is_succeeded = SUCCESSORS.iter().any(|&(at, magic)| start[at..].starts_with(magic));
    // mkswap clears the room that it leaves for a partition table.
    alone(!is_succeeded && is_zero(&header[..1024]), "it also has the signature of something else")?;
    let mut free = Free::default();
    free.push(header.len() as u64..volume.length()).map(|()| free)
}
