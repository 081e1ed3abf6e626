//! Bytes that depend on a seed alone.

use super::BLOCK;

/// Bytes that do not compress. Different seeds share no block.
pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    blake3::Hasher::new().update(&seed.to_le_bytes()).finalize_xof().fill(&mut bytes);
    bytes
}

/// Words from a small vocabulary: compresses several times over, yet repeats no block.
pub fn text(seed: u64, length: usize) -> Vec<u8> {
    const WORD: usize = 16;
    let mut vocabulary: Vec<u8> = noise(0, 256 * WORD).iter().map(|byte| b'a' + byte % 26).collect();
    vocabulary.iter_mut().step_by(WORD).for_each(|first| *first = b' ');
    let mut bytes = Vec::with_capacity(length + WORD);
    for word in noise(seed, length.div_ceil(WORD)) {
        bytes.extend_from_slice(&vocabulary[usize::from(word) * WORD..][..WORD]);
    }
    bytes.truncate(length);
    bytes
}

/// One block for each label. Equal labels give equal blocks, and label 0 gives zeros.
pub fn blocks(labels: impl IntoIterator<Item = u64>) -> Vec<u8> {
    let block = |label: u64| if label == 0 { vec![0; BLOCK] } else { noise(!label, BLOCK) };
    labels.into_iter().map(block).collect::<Vec<_>>().concat()
}

/// A copy with one byte changed in every block: no block is the same, and each resembles its original.
pub fn edited(seed: u64, bytes: &[u8]) -> Vec<u8> {
    let mut copy = bytes.to_vec();
    let choices = noise(seed, 3 * bytes.len().div_ceil(BLOCK));
    for (block, choice) in copy.chunks_mut(BLOCK).zip(choices.chunks(3)) {
        block[usize::from(u16::from_le_bytes([choice[0], choice[1]])) % block.len()] ^= choice[2] | 1;
    }
    copy
}
