//! Damaged frames, offers and library files give an error or the true content, and never a panic.

use std::{fs, path::PathBuf};

use blockferry_damage as damage;
use blockferry_model::{
    block::{BLOCK, Position},
    delivery::Level,
    ids::ImageId,
    runs::{Place, Runs},
};
use blockferry_proto::Frame;
use tempfile::TempDir;

use crate::{
    delta::{self, Context, Encoder, Gathered, Offer, Offered, Sketches},
    library::{Addition, Library, Taken},
    link::LinkName,
    scan::Scanned,
};

const COPIES: usize = 500;
const BLOCKS: u64 = 16;

fn noise(seed: u8, blocks: u64) -> Vec<u8> {
    let mut bytes = vec![0; blocks as usize * BLOCK];
    blake3::Hasher::new().update(&[seed]).finalize_xof().fill(&mut bytes);
    bytes
}

struct Site {
    directory: TempDir,
    library: Library,
}

impl Site {
    fn new() -> Self {
        let directory = TempDir::new().unwrap();
        let library =
            Library::open(&directory.path().join("library"), None, &"dev".parse().unwrap()).unwrap();
        Self { directory, library }
    }

    fn add(&self, bytes: &[u8]) -> ImageId {
        let path = self.directory.path().join(blake3::hash(bytes).to_string());
        fs::write(&path, bytes).unwrap();
        let addition = Addition {
            path,
            declared: None,
            download: None,
            member: None,
            allowed: Vec::new(),
            description: Default::default(),
            copy: false,
            must_be_layer: false,
        };
        let Taken::Image { added, .. } = self.library.add(addition, &Scanned::default()).unwrap() else {
            panic!("noise is no layer");
        };
        added.image
    }

    fn gather(&self, bytes: &[u8]) -> Gathered {
        let mut runs = Runs::default();
        runs.append(Place { file: self.add(bytes), position: Position(0) }, (bytes.len() / BLOCK) as u64);
        Gathered::open(&self.library, &runs).unwrap()
    }

    fn only_file_in(&self, folder: &str) -> PathBuf {
        fs::read_dir(self.library.root().join(folder)).unwrap().next().unwrap().unwrap().path()
    }
}

/// New blocks, half of which resemble blocks that both ends have, and half blocks that only the destination has.
struct Exchange {
    blocks: Vec<u8>,
    sample: Vec<u8>,
    offers: Vec<blockferry_proto::Offer>,
    references: Gathered,
    dropped: Gathered,
    context: Context,
    _site: Site,
}

impl Exchange {
    fn new() -> Self {
        let (site, shared, dropped) = (Site::new(), noise(1, BLOCKS), noise(2, BLOCKS));
        let mut blocks = [&shared[..], &dropped].concat();
        blocks.iter_mut().step_by(BLOCK).for_each(|byte| *byte ^= 1);
        let (references, dropped) = (site.gather(&shared), site.gather(&dropped));
        let sample = delta::sample(&site.gather(&blocks)).unwrap();
        let (offer, offers) = Offer::answer(dropped.clone(), &sample, 2 * BLOCKS);
        let context = Context { references: references.clone(), offer };
        Self { blocks, sample, offers, references, dropped, context, _site: site }
    }

    fn frame(&self, offers: &[blockferry_proto::Offer]) -> Option<Frame> {
        let mut offered = Offered::default();
        offers.iter().try_for_each(|offer| offered.extend_from(offer)).ok()?;
        let (sketches, references) = (Sketches::of(&self.references, 0), self.references.clone());
        Encoder { references, sketches, offered }.encode(&self.blocks, Level(3).into()).unwrap().pop()
    }

    /// Whether the frame is accepted, which it may be only if it gives the true blocks.
    fn accepts(&self, frame: Frame) -> bool {
        delta::decode(frame, &self.context).inspect(|blocks| assert!(*blocks == self.blocks)).is_ok()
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
fn edited_blocks_go_in_short_frames_and_new_ones_in_a_long_one() {
    let (site, old) = (Site::new(), noise(1, 512));
    let mut blocks = [old.clone(), noise(2, 600)].concat();
    blocks.iter_mut().step_by(BLOCK).for_each(|byte| *byte ^= 1);
    let references = site.gather(&old);
    let context = Context { references: references.clone(), ..Context::default() };
    let encoder = Encoder { sketches: Sketches::of(&references, 0), references, ..Encoder::default() };
    let frames = encoder.encode(&blocks, Level(3).into()).unwrap();
    let shapes = frames.iter().map(|frame| (frame.blocks, frame.literals.len() < 2 * BLOCK));
    assert_eq!(Vec::from_iter(shapes), [(256, true), (256, true), (600, false)]);
    assert!(frames.into_iter().flat_map(|frame| delta::decode(frame, &context).unwrap()).eq(blocks));
}

#[test]
fn a_damaged_sample_or_offer_costs_only_bytes_or_a_frame() {
    let exchange = Exchange::new();
    for offer in damage::messages(&exchange.offers[0], COPIES / 5) {
        exchange.frame(&[offer]).map(|frame| exchange.accepts(frame));
    }
    for sample in damage::bytes(&exchange.sample, COPIES / 5) {
        let (_, offers) = Offer::answer(exchange.dropped.clone(), &sample, 2 * BLOCKS);
        let mut offered = Offered::default();
        assert!(offers.iter().all(|offer| offered.extend_from(offer).is_ok()));
    }
}

#[test]
fn a_frame_cannot_expand_past_the_length_that_it_declares() {
    let literals = zstd::bulk::compress(&vec![0; 64 << 20], 1).unwrap();
    for (blocks, why) in [(1, "does not expand"), (64 << 8, "too long")] {
        let frame = Frame { blocks, compressed: true, literals: literals.clone(), ..Frame::default() };
        let failure = delta::decode(frame, &Context::default()).unwrap_err();
        assert!(failure.message.contains(why), "{failure}");
    }
}

#[test]
fn a_damaged_manifest_gives_the_true_spans_or_an_error() {
    let site = Site::new();
    // Zeros end spans, so these few blocks make a tree.
    let parts: Vec<_> = (0..100).map(|seed| [noise(seed, 1), vec![0; BLOCK]].concat()).collect();
    let (image, path) = (site.add(&parts.concat()), site.only_file_in("manifests"));
    let read = || {
        let manifest = site.library.manifest(image)?;
        let (size_and_data, outline) = (manifest.size_and_data()?, manifest.outline()?);
        Ok::<_, blockferry_model::failure::Failure>((size_and_data, manifest.checksum(), outline))
    };
    let (good, truth) = (fs::read(&path).unwrap(), read().unwrap());
    for bytes in damage::bytes(&good, 4 * COPIES) {
        fs::write(&path, bytes).unwrap();
        assert!(read().ok().is_none_or(|read| read == truth));
    }
}

#[test]
fn a_damaged_record_is_named_in_the_error() {
    let site = Site::new();
    site.add(&noise(1, 2));
    let path = site.only_file_in("records");
    let good = fs::read(&path).unwrap();
    let failures = damage::bytes(&good, COPIES).filter_map(|bytes| {
        fs::write(&path, bytes).unwrap();
        site.library.inventory().map_or_else(Some, |inventory| inventory.unreadable.into_values().next())
    });
    let named = failures.inspect(|failure| assert!(failure.message.contains(path.to_str().unwrap())));
    assert!(named.count() > COPIES / 2);
}

#[test]
fn a_damaged_link_name_is_refused_or_reads_back() {
    let id = "3f2a9c1e-0000-8000-8000-000000000001";
    for name in damage::texts(&format!("{id} 1 {id} {id}"), COPIES).flat_map(|text| text.parse::<LinkName>())
    {
        assert_eq!(name.to_string().parse(), Ok(name));
    }
}
