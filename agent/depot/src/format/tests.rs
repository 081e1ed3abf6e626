//! Nothing that a depot sends may make a reader panic, or plan with blocks that are not there.

use std::{collections::BTreeMap, io::Read, path::Path, process::Command};

use blockferry_model::{
    block::{BLOCK, Extent},
    delivery::Level,
    ids::ImageId,
};
use blockferry_planner::matrix::ids_of;
use serde_json::{Value, json};

use super::*;

/// The files of the first format's fixture, and of them the entry that has a patch.
struct Fixture {
    entry: Entry,
    entry_text: Vec<u8>,
    base: Entry,
}

fn files(pattern: &str) -> Vec<u8> {
    let archive = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../integration/fixtures/depot-1.tar.gz");
    let output =
        Command::new("tar").arg("-xzOf").arg(archive).args(["--wildcards", pattern]).output().unwrap();
    assert!(output.status.success(), "the fixture has no {pattern}");
    output.stdout
}

fn object(object: Object) -> Vec<u8> {
    files(&format!("www/{}", object.name.path()))
}

fn fixture() -> Fixture {
    let text = |image: ImageId| files(&format!("www/{}", Key::image(image).path()));
    let entry_text = text(from_json::<Tagged>(&files("www/tags/*.json")).unwrap().last.image);
    let entry: Entry = from_json(&entry_text).unwrap();
    Fixture { base: from_json(&text(entry.patches[0].bases[0])).unwrap(), entry, entry_text }
}

fn index_of(entry: &Entry, bytes: &[u8]) -> Result<Index> {
    Index::read(bytes, entry, entry.packed.as_ref().unwrap())
}

/// Copies with damaged text, and with each number in turn at the edges where limits and overflows lie.
fn spoiled(text: &[u8]) -> Vec<Vec<u8>> {
    fn numbers(value: &Value, path: String) -> Vec<String> {
        match value {
            Value::Number(_) => vec![path],
            Value::Array(items) => {
                (0..).zip(items).flat_map(|(at, item)| numbers(item, format!("{path}/{at}"))).collect()
            }
            Value::Object(fields) => {
                fields.iter().flat_map(|(name, field)| numbers(field, format!("{path}/{name}"))).collect()
            }
            _ => Vec::new(),
        }
    }
    let (good, mut copies): (Value, _) =
        (serde_json::from_slice(text).unwrap(), Vec::from_iter(blockferry_damage::bytes(text, 1000)));
    for path in numbers(&good, String::new()) {
        let was = good.pointer(&path).and_then(Value::as_u64).unwrap();
        for number in [0, was + 1, was.saturating_sub(1), 1 << 17, 1 << 32, 1 << 52, u64::MAX] {
            let mut copy = good.clone();
            *copy.pointer_mut(&path).unwrap() = json!(number);
            copies.push(copy.to_string().into());
        }
    }
    copies
}

/// The same for JSON in a zstd frame, which has a checksum of its own.
fn spoiled_within(packed: &[u8]) -> impl Iterator<Item = Vec<u8>> {
    let mut text = Vec::new();
    zstd::Decoder::new(packed).unwrap().read_to_end(&mut text).unwrap();
    spoiled(&text).into_iter().map(|text| compress(&text, 1).unwrap())
}

fn blocks_in(extents: impl Iterator<Item = Extent>) -> u64 {
    extents.map(|extent| extent.blocks).sum()
}

#[test]
fn an_entry_that_passes_has_packs_whose_tables_fit_in_them() {
    let passed = spoiled(&fixture().entry_text)
        .into_iter()
        .filter_map(|text| from_json::<Entry>(&text).ok()?.checked().ok());
    let packs = Vec::from_iter(passed.flat_map(|entry| entry.packed).flat_map(|packed| packed.packs));
    assert!(packs.len() > 10);
    assert!(
        packs.iter().all(|pack| pack.table().end < pack.object.size && pack.object.size <= Object::LARGEST)
    );
}

#[test]
fn an_index_that_passes_has_the_true_spans_and_only_blocks_of_its_packs() {
    let Fixture { entry, .. } = fixture();
    let packed = entry.packed.as_ref().unwrap();
    let (good, stored) = (object(packed.index), packed.packs.iter().map(|pack| pack.blocks).sum::<u64>());
    let names = |index: &Index| {
        Vec::from_iter(index.outline.named_spans().map(|(extent, name)| (extent.start, name)))
    };
    let (truth, mut passed) = (names(&index_of(&entry, &good).unwrap()), 0);
    for index in spoiled_within(&good).filter_map(|bytes| index_of(&entry, &bytes).ok()) {
        assert!(names(&index) == truth && index.layout.iter().all(|run| ids_of(run).end <= stored));
        passed += 1;
    }
    assert!(passed > 0);
}

#[test]
fn a_head_that_passes_accounts_for_each_block_once() {
    let Fixture { entry, base, .. } = fixture();
    let bases = [index_of(&base, &object(base.packed.as_ref().unwrap().index)).unwrap().outline];
    let (patch, mut passed) = (&entry.patches[0], 0);
    for head in
        spoiled_within(&object(patch.head)).filter_map(|bytes| Head::read(&bytes, &entry, patch, &bases).ok())
    {
        let spanned = blocks_in(head.outline.spans().iter().map(|span| span.extent));
        assert_eq!(head.reused.blocks() + head.layout.blocks(), spanned);
        assert!(head.parcels.iter().all(|parcel| parcel.bytes.end <= patch.bundles[parcel.bundle].size));
        let again = head.write(&patch.bases, &BTreeMap::from([(base.image(), &bases[0])])).unwrap();
        assert!(Head::read(&again, &entry, patch, &bases).unwrap().outline == head.outline);
        passed += 1;
    }
    assert!(passed > 0);
}

#[test]
fn holdings_that_pass_have_a_place_for_each_key() {
    let passed = Vec::from_iter(
        spoiled_within(&files("www/vault.holdings")).filter_map(|bytes| Holdings::read(&bytes).ok()),
    );
    assert!(!passed.is_empty());
    assert!(
        passed
            .iter()
            .flat_map(|holdings| holdings.images.values())
            .all(|blocks| blocks.iter().is_sorted_by(|one, next| one.0 < next.0))
    );
}

#[test]
fn a_damaged_pack_gives_its_true_blocks_or_none() {
    let blocks =
        Vec::from_iter((0..(Frame::BLOCKS + 3) * BLOCK).map(|index| (index * index / 4099 % 7) as u8));
    let (frames, mut writer) = (Vec::from_iter(blocks.chunks(Frame::BLOCKS * BLOCK)), PackWriter::default());
    for frame in &frames {
        assert!(
            writer.add(Frame::new(frame, &vec![[1; 6]; frame.len() / BLOCK], Level(3)).unwrap()).is_none()
        );
    }
    let ((pack, good), mut opened) = (writer.finish().unwrap(), 0);
    for bytes in blockferry_damage::bytes(&good, 1000).filter(|bytes| bytes.len() == good.len()) {
        let part = |range: std::ops::Range<u64>| &bytes[range.start as usize..range.end as usize];
        let Ok(table) = pack.read_table(part(pack.table())) else { continue };
        for (number, truth) in (0..).zip(&frames) {
            opened += pack.open_frame(number, part(table.frame(number))).map_or(0, |blocks| {
                assert!(blocks == *truth);
                1
            });
        }
    }
    assert!(opened > 10);
}
