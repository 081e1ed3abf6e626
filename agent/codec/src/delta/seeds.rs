//! Finds exact matches in a window by a hash of their first bytes. They are where approximate ones begin.

use super::common_prefix;

/// The bytes that are hashed.
const SEED: usize = 8;
/// Where few seeds make up all of a window, as in a table or a log, only a longer one tells places apart. One position in
/// so many is indexed by that too.
const LONG_SEED: usize = 48;
const LONG_STRIDE: usize = 61;
/// A match of this length ends the search.
const ENOUGH: usize = 512;
const SCATTER: u64 = 0x9e37_79b1_85eb_ca87;

/// How hard to look for matches.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Search {
    Quick,
    Careful,
    Thorough,
}

impl Search {
    /// One position of the window in so many is indexed, and so many with one hash are tried. The stride is a prime, so
    /// that it meets every field of a table.
    fn stride_and_depth(self) -> (usize, usize) {
        match self {
            Self::Quick => (13, 4),
            Self::Careful => (5, 6),
            Self::Thorough => (3, 20),
        }
    }
}

pub(super) struct Seeds<'a> {
    window: &'a [u8],
    stride: usize,
    depth: usize,
    hash_bits: u32,
    entry_bits: u32,
    /// For each hash its last entry, and for each entry the one before. Entries count from 1. Above its entry, a hash has
    /// a mark for each of its seeds, so that most misses cost one read from memory.
    last: Vec<u32>,
    earlier: Vec<u32>,
    /// For each hash of a long seed, its last position.
    long: Vec<u32>,
}

impl<'a> Seeds<'a> {
    pub(super) fn of(window: &'a [u8], search: Search) -> Self {
        let (stride, depth) = search.stride_and_depth();
        let entries = window.len().saturating_sub(SEED - 1).div_ceil(stride);
        let hash_bits = (entries / 2).next_power_of_two().ilog2().max(8);
        let (last, earlier) = (vec![0; 1 << hash_bits], vec![0; entries + 1]);
        let long = vec![0; (window.len() / LONG_STRIDE + 1).next_power_of_two()];
        let entry_bits = (entries + 1).next_power_of_two().ilog2();
        let mut seeds = Self { window, stride, depth, hash_bits, entry_bits, last, earlier, long };
        for from in (0..window.len()).step_by(LONG_STRIDE) {
            seeds.long_slot(&window[from..]).into_iter().for_each(|slot| seeds.long[slot] = from as u32);
        }
        for entry in 1..=entries {
            let Some((slot, mark)) = seeds.slot(&window[(entry - 1) * stride..]) else { continue };
            let before = seeds.entry_in(seeds.last[slot]);
            seeds.earlier[entry] = before;
            seeds.last[slot] = (seeds.last[slot] - before + entry as u32) | mark;
        }
        seeds
    }

    /// A seed's hash and its mark. None for one byte repeated, which is found everywhere and tells nothing.
    #[inline]
    fn slot(&self, bytes: &[u8]) -> Option<(usize, u32)> {
        let seed = u64::from_le_bytes(*bytes.first_chunk::<SEED>()?);
        let hash = seed.wrapping_mul(SCATTER);
        let mark = ((hash << self.hash_bits >> 48) as u32 * (u32::BITS - self.entry_bits)) >> 16;
        (seed != seed.rotate_left(8))
            .then(|| ((hash >> (64 - self.hash_bits)) as usize, 1 << (self.entry_bits + mark)))
    }

    #[inline]
    fn entry_in(&self, marked: u32) -> u32 {
        marked & ((1 << self.entry_bits) - 1)
    }

    #[inline]
    fn long_slot(&self, bytes: &[u8]) -> Option<usize> {
        let words =
            bytes.first_chunk::<LONG_SEED>()?.as_chunks().0.iter().map(|word| u64::from_le_bytes(*word));
        let folded = words.fold(0, |folded: u64, word| folded.rotate_left(11).wrapping_add(word));
        Some(((folded ^ folded >> 32).wrapping_mul(SCATTER) >> 40) as usize & (self.long.len() - 1))
    }

    /// Where in the window the longest match for the start of `bytes` lies, and its length. Of those that are about as
    /// long, one that is `near` some place wins, since it is cheaper to name and likelier to go on.
    #[inline]
    pub(super) fn longest(&self, bytes: &[u8], near: usize) -> Option<(usize, usize)> {
        let (slot, mark) = self.slot(bytes)?;
        if self.last[slot] & mark == 0 {
            return None;
        }
        let (mut entry, mut best) = (self.entry_in(self.last[slot]) as usize, (0, 0, 0));
        for _ in 0..self.depth {
            let Some(from) = entry.checked_sub(1).map(|index| index * self.stride) else { break };
            let length = common_prefix(&self.window[from..], bytes);
            let merit = 4 * length + from.abs_diff(near).leading_zeros() as usize;
            if length >= SEED && merit > best.2 {
                best = (from, length, merit);
            }
            if length >= ENOUGH {
                break;
            }
            entry = self.earlier[entry] as usize;
        }
        if (SEED..ENOUGH).contains(&best.1)
            && let Some(from) = self.long_slot(bytes).map(|slot| self.long[slot] as usize)
            && let length = common_prefix(&self.window[from..], bytes)
            && length > best.1.max(LONG_SEED)
        {
            return Some((from, length));
        }
        (best.1 > 0).then_some((best.0, best.1))
    }
}
