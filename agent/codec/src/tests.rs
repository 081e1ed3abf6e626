use blockferry_model::{block::BLOCK, delivery::Level};
use rand::prelude::*;

use crate::{Context, Encoder, Frame, Sequence, Sketches, decode};

pub(crate) fn noise(seed: u64, blocks: usize) -> Vec<u8> {
    let mut bytes = vec![0; blocks * BLOCK];
    StdRng::seed_from_u64(seed).fill(&mut bytes[..]);
    bytes
}

/// Functions that call each other by relative addresses. Every hundredth is longer by `growth`.
pub(crate) fn program(growth: usize) -> Vec<u8> {
    const FUNCTIONS: usize = 2000;
    let start = |function: usize| function * 128 + function / 100 * growth;
    let (mut rng, mut bytes) = (StdRng::seed_from_u64(7), Vec::new());
    for function in 0..FUNCTIONS {
        while bytes.len() + 24 <= start(function) + 128 {
            bytes.extend((0..rng.random_range(5..20)).map(|_| rng.random_range(0..64_u8)));
            let target = start(rng.random_range(0..FUNCTIONS / 8) * 8);
            bytes.push(0xe8);
            bytes.extend((target.wrapping_sub(bytes.len() + 4) as u32).to_le_bytes());
        }
        bytes.resize(start(function + 1), 0x90);
    }
    bytes
}

#[test]
fn edited_blocks_go_in_short_frames_and_new_ones_in_a_long_one() {
    let old = noise(1, 512);
    let mut blocks = [old.clone(), noise(2, 600)].concat();
    blocks.iter_mut().step_by(BLOCK).for_each(|byte| *byte ^= 1);
    let references = Sequence::from(old);
    let context = Context { references: references.clone(), ..Context::default() };
    let encoder = Encoder { sketches: Sketches::of(&references, 0), references, ..Encoder::default() };
    let frames = encoder.encode(&blocks, Level(3).into()).unwrap();
    let shapes = frames.iter().map(|frame| (frame.blocks, frame.literals.len() < 2 * BLOCK));
    assert_eq!(Vec::from_iter(shapes), [(256, true), (256, true), (600, false)]);
    assert!(frames.into_iter().flat_map(|frame| decode(frame, &context).unwrap()).eq(blocks));
}

#[test]
fn a_frame_cannot_expand_past_the_length_that_it_declares() {
    let literals = zstd::bulk::compress(&vec![0; 64 << 20], 1).unwrap();
    for (blocks, why) in [(1, "does not expand"), (64 << 8, "too long")] {
        let frame = Frame { blocks, compressed: true, literals: literals.clone(), ..Frame::default() };
        let failure = decode(frame, &Context::default()).unwrap_err();
        assert!(failure.message.contains(why), "{failure}");
    }
}
