//! SHA-1 (FIPS 180-4) of eight whole blocks at once, one in each lane of an AVX2 register.
//!
//! Each step of one hash waits for the step before. Eight side by side keep a core busy, and so are twice as
//! fast as the processor's own SHA instructions.

use fearless_simd::{Level, prelude::*, u8x32, u32x8};

use super::{BLOCK, Fingerprint};

pub(super) const LANES: usize = 8;
/// What the hash takes in at each step.
const STEP_BYTES: usize = 64;
const INITIAL: [u32; 5] = [0x6745_2301, 0xefcd_ab89, 0x98ba_dcfe, 0x1032_5476, 0xc3d2_e1f0];

type Blocks<'a> = [&'a [u8; BLOCK]; LANES];
type Digest = [u8; Fingerprint::LEN];

/// The digests of up to eight blocks. None if the processor has no such registers, if a block is short, or if
/// there are so few that one at a time is as fast.
pub(super) fn digests(blocks: &[&[u8]]) -> Option<impl Iterator<Item = Digest>> {
    let simd = Level::new().as_avx2().filter(|_| blocks.len() > LANES / 2)?;
    let mut lanes: Blocks = [&[0; BLOCK]; LANES];
    for (lane, &block) in lanes.iter_mut().zip(blocks) {
        *lane = block.try_into().ok()?;
    }
    let digests = simd.vectorize(
        #[inline(always)]
        || hash(simd, &lanes),
    );
    Some(digests.into_iter().take(blocks.len()))
}

// Only what is inlined into `vectorize` is compiled for AVX2.
#[inline(always)]
fn hash<S: Simd>(simd: S, blocks: &Blocks) -> [Digest; LANES] {
    let mut state = INITIAL.map(|word| u32x8::splat(simd, word));
    for offset in (0..=BLOCK).step_by(STEP_BYTES) {
        let mut words = [u32x8::splat(simd, 0); 16];
        if offset < BLOCK {
            words[..8].copy_from_slice(&eight_words(simd, blocks, offset));
            words[8..].copy_from_slice(&eight_words(simd, blocks, offset + STEP_BYTES / 2));
        } else {
            // The padding: a one, zeros, and the length in bits.
            (words[0], words[15]) = (u32x8::splat(simd, 1 << 31), u32x8::splat(simd, 8 * BLOCK as u32));
        }
        step(&mut state, words);
    }
    std::array::from_fn(|lane| std::array::from_fn(|byte| state[byte / 4][lane].to_be_bytes()[byte % 4]))
}

/// The big-endian words from `offset` on, transposed so that each block has a lane.
#[inline(always)]
fn eight_words<S: Simd>(simd: S, blocks: &Blocks, offset: usize) -> [u32x8<S>; 8] {
    let mut rows = [u32x8::splat(simd, 0); 8];
    for (row, block) in rows.iter_mut().zip(blocks) {
        *row = u8x32::from_slice(simd, &block[offset..offset + 32]).bitcast::<u32x8<S>>().swap_bytes();
    }
    for _ in 0..LANES.ilog2() {
        let before = rows;
        for pair in 0..4 {
            (rows[2 * pair], rows[2 * pair + 1]) = before[pair].interleave(before[pair + 4]);
        }
    }
    rows
}

#[inline(always)]
fn step<S: Simd>(state: &mut [u32x8<S>; 5], mut words: [u32x8<S>; 16]) {
    let [mut a, mut b, mut c, mut d, mut e] = *state;
    // Written out, so that every index is a constant.
    macro_rules! rounds {
        ($constant:literal, $mix:expr; $($round:literal)*) => {$(
            let word = |back: usize| words[($round + 16 - back) % 16];
            if $round >= 16 {
                words[$round % 16] = rotate(word(3) ^ word(8) ^ word(14) ^ word(16), 1);
            }
            (a, b, c, d, e) = (e + $constant + words[$round % 16] + $mix + rotate(a, 5), a, rotate(b, 30), c, d);
        )*};
    }
    rounds!(0x5a82_7999_u32, d ^ (b & (c ^ d)); 0 1 2 3 4 5 6 7 8 9 10 11 12 13 14 15 16 17 18 19);
    rounds!(0x6ed9_eba1_u32, b ^ c ^ d; 20 21 22 23 24 25 26 27 28 29 30 31 32 33 34 35 36 37 38 39);
    rounds!(0x8f1b_bcdc_u32, (b & c) | (d & (b | c)); 40 41 42 43 44 45 46 47 48 49 50 51 52 53 54 55 56 57 58 59);
    rounds!(0xca62_c1d6_u32, b ^ c ^ d; 60 61 62 63 64 65 66 67 68 69 70 71 72 73 74 75 76 77 78 79);
    for (sum, word) in state.iter_mut().zip([a, b, c, d, e]) {
        *sum += word;
    }
}

#[inline(always)]
fn rotate<S: Simd>(words: u32x8<S>, left: u32) -> u32x8<S> {
    (words << left) | (words >> (32 - left))
}
