//! Damaged frames, offers and link names give an error or the true content, and never a panic.

use blockferry_codec::{self as codec, Context, Encoder, Offer, Offered, Sequence, Sketches};
use blockferry_damage as damage;
use blockferry_model::{block::BLOCK, delivery::Level};
use blockferry_proto::Frame;

use crate::{
    frames::{frame_message, frame_of, offer_message, offer_of},
    link::LinkName,
};

const COPIES: usize = 500;
const BLOCKS: u64 = 16;

fn noise(seed: u8, blocks: u64) -> Vec<u8> {
    let mut bytes = vec![0; blocks as usize * BLOCK];
    blake3::Hasher::new().update(&[seed]).finalize_xof().fill(&mut bytes);
    bytes
}

/// New blocks, half of which resemble blocks that both ends have, and half blocks that only the destination has.
struct Exchange {
    blocks: Vec<u8>,
    sample: Vec<u8>,
    offers: Vec<blockferry_proto::Offer>,
    references: Sequence,
    dropped: Sequence,
    context: Context,
}

impl Exchange {
    fn new() -> Self {
        let (shared, dropped) = (noise(1, BLOCKS), noise(2, BLOCKS));
        let mut blocks = [&shared[..], &dropped].concat();
        blocks.iter_mut().step_by(BLOCK).for_each(|byte| *byte ^= 1);
        let (references, dropped) = (Sequence::from(shared), Sequence::from(dropped));
        let sample = codec::sample(&blocks.clone().into()).unwrap();
        let (offer, offers) = Offer::answer(dropped.clone(), &sample, 2 * BLOCKS, false);
        let offers = offers.into_iter().map(offer_message).collect();
        let context = Context { references: references.clone(), offer, ..Context::default() };
        Self { blocks, sample, offers, references, dropped, context }
    }

    fn frame(&self, offers: &[blockferry_proto::Offer]) -> Option<Frame> {
        let mut offered = Offered::default();
        offers.iter().try_for_each(|offer| offered.extend_from(&offer_of(offer.clone()))).ok()?;
        let (sketches, references) = (Sketches::of(&self.references, 0), self.references.clone());
        Encoder { references, sketches, offered }
            .encode(&self.blocks, Level(3).into())
            .unwrap()
            .pop()
            .map(frame_message)
    }

    /// Whether the frame is accepted, which it may be only if it gives the true blocks.
    fn accepts(&self, frame: Frame) -> bool {
        codec::decode(frame_of(frame), &self.context)
            .inspect(|blocks| assert!(*blocks == self.blocks))
            .is_ok()
    }
}

#[test]
fn a_damaged_frame_gives_its_true_blocks_or_an_error() {
    let exchange = Exchange::new();
    let good = exchange.frame(&exchange.offers).unwrap();
    assert!(good.compressed && !good.references.is_empty() && !good.pieces.is_empty());
    assert!(exchange.accepts(good.clone()));
    let accepted = damage::messages(&good, 4 * COPIES).filter(|frame| exchange.accepts(frame.clone()));
    assert!(accepted.count() < COPIES);
}

#[test]
fn a_damaged_sample_or_offer_costs_only_bytes_or_a_frame() {
    let exchange = Exchange::new();
    for offer in damage::messages(&exchange.offers[0], COPIES / 5) {
        exchange.frame(&[offer]).map(|frame| exchange.accepts(frame));
    }
    for sample in damage::bytes(&exchange.sample, COPIES / 5) {
        let (_, offers) = Offer::answer(exchange.dropped.clone(), &sample, 2 * BLOCKS, false);
        let mut offered = Offered::default();
        assert!(offers.iter().all(|offer| offered.extend_from(offer).is_ok()));
    }
}

#[test]
fn a_damaged_link_name_is_refused_or_reads_back() {
    let id = "3f2a9c1e-0000-8000-8000-000000000001";
    for name in damage::texts(&format!("{id} 1 {id} {id}"), COPIES).flat_map(|text| text.parse::<LinkName>())
    {
        assert_eq!(name.to_string().parse(), Ok(name));
    }
}
