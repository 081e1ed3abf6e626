//! A Bloom filter of a site's blocks, by which a sender with no history can tell most of those that the site lacks.
//!
//! Its bits are part of the contract.

use super::Prefix;

/// With these two, under one in a hundred other blocks passes.
const BITS_PER_BLOCK: u64 = 10;
const PROBES: usize = 7;

/// Never empty.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Sieve(Vec<u8>);

impl Sieve {
    pub fn bytes_for(blocks: u64) -> u64 {
        (blocks * BITS_PER_BLOCK).div_ceil(8).max(1)
    }

    pub fn for_blocks(blocks: u64) -> Self {
        Self(vec![0; Self::bytes_for(blocks) as usize])
    }

    pub fn from_bytes(bytes: Vec<u8>) -> Option<Self> {
        (!bytes.is_empty()).then_some(Self(bytes))
    }

    pub fn into_bytes(self) -> Vec<u8> {
        self.0
    }

    pub fn insert(&mut self, block: Prefix) {
        probes(block, self.0.len()).for_each(|(byte, bit)| self.0[byte] |= bit);
    }

    pub fn may_have(&self, block: Prefix) -> bool {
        probes(block, self.0.len()).all(|(byte, bit)| self.0[byte] & bit != 0)
    }
}

/// Steps of Knuth's linear congruential generator, whose high bits choose a place.
fn probes([a, b, c, d, e, f]: Prefix, bytes: usize) -> impl Iterator<Item = (usize, u8)> {
    let mut state = u64::from_le_bytes([a, b, c, d, e, f, 0, 0]);
    (0..PROBES).map(move |_| {
        state = state.wrapping_mul(6_364_136_223_846_793_005).wrapping_add(1_442_695_040_888_963_407);
        let bit = ((u128::from(state) * (8 * bytes as u128)) >> 64) as usize;
        (bit / 8, 1 << (bit % 8))
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn all_of_its_blocks_pass_and_about_one_in_a_hundred_others() {
        let block = |label: u32| *blake3::hash(&label.to_le_bytes()).as_bytes().first_chunk().unwrap();
        let mut sieve = Sieve::for_blocks(20_000);
        (0..20_000).for_each(|label| sieve.insert(block(label)));
        assert!((0..20_000).all(|label| sieve.may_have(block(label))));
        let passed = (20_000..40_000).filter(|&label| sieve.may_have(block(label))).count();
        assert!(passed < 240, "{passed} of 20000");
    }

    #[test]
    fn its_bits_never_change() {
        let mut sieve = Sieve::for_blocks(4);
        sieve.insert([1, 2, 3, 4, 5, 6]);
        assert_eq!(sieve.into_bytes(), [4, 192, 0, 130, 64]);
    }
}
