//! One block of lz4. Its packer gives the same bytes in every version, so only the level must be found.

use std::io::{self, Read};

use lz4::block::{CompressionMode, compress, decompress_to_buffer};
use serde::{Deserialize, Serialize};

use crate::delta::common_prefix;

/// The legacy format has the largest blocks.
const MAX_UNPACKED: usize = 8 << 20;
pub(super) const MAX_PACKED: u32 = (MAX_UNPACKED + MAX_UNPACKED / 255 + 16) as u32;
/// Likeliest first. The two lowest levels are one packer.
const LEVELS: [u8; 11] = [9, 1, 12, 3, 4, 5, 6, 7, 8, 10, 11];
/// Levels are told apart on so much. It is over 64 KiB, below which the fast packer works otherwise.
const PROBE_BYTES: usize = 256 << 10;
/// Only so much of a block's end depends on where it ends.
const TAIL_BYTES: usize = 1024;

pub(super) fn unpack(input: &mut impl Read, packed: u32) -> io::Result<Vec<u8>> {
    let mut block = vec![0; packed.min(MAX_PACKED) as usize];
    input.read_exact(&mut block)?;
    let mut plain = vec![0; MAX_UNPACKED.min(255 * block.len())];
    let length = decompress_to_buffer(&block, Some(plain.len() as i32), &mut plain)?;
    plain.truncate(length);
    Ok(plain)
}

#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(super) struct Method {
    level: u8,
}

impl Method {
    /// The level that comes nearest, and what it gives.
    pub(super) fn find(packed: &[u8], plain: &[u8]) -> Option<(Self, Vec<u8>)> {
        let mut best = (0, Self { level: LEVELS[0] });
        for method in LEVELS.map(|level| Self { level }) {
            let probe = method.pack(&plain[..plain.len().min(PROBE_BYTES)])?;
            let agreeing = common_prefix(&probe, packed);
            if agreeing > best.0 {
                best = (agreeing, method);
            }
            if probe == packed
                || plain.len() > PROBE_BYTES && agreeing + TAIL_BYTES >= probe.len().max(8 * TAIL_BYTES)
            {
                break;
            }
        }
        Some((best.1, best.1.pack(plain)?))
    }

    pub(super) fn pack(self, plain: &[u8]) -> Option<Vec<u8>> {
        let mode = match self.level {
            ..=2 => CompressionMode::DEFAULT,
            level => CompressionMode::HIGHCOMPRESSION(level.into()),
        };
        compress(plain, Some(mode), false).ok().filter(|_| plain.len() <= MAX_UNPACKED)
    }
}
