use std::io::{Read, Seek, Write};

use blockferry_model::{
    failure::{Kind, Result},
    manifest::Seal,
};
use proptest::{collection::vec, prelude::*, test_runner::RngSeed};

use super::*;

const SECTOR: usize = 512;

fn applied(layer: &[u8], parent: &[u8]) -> Result<Vec<u8>> {
    let (mut target, mut image) = (tempfile::tempfile().unwrap(), Vec::new());
    target.write_all(parent).unwrap();
    let read = |offset: u64, buffer: &mut [u8]| {
        buffer.iter_mut().zip(offset as usize..).for_each(|(byte, at)| *byte = *parent.get(at).unwrap_or(&0));
        Ok(())
    };
    apply(&mut Reader::new(layer, "layer".into())?, read, &target, "target".as_ref())?;
    target.rewind().and_then(|()| target.read_to_end(&mut image)).unwrap();
    Ok(image)
}

fn patched(parent: &[u8], writes: impl IntoIterator<Item = (usize, Vec<u8>)>) -> Vec<u8> {
    let mut image = parent.to_vec();
    for (sector, data) in writes {
        image.resize(image.len().max(sector * SECTOR + data.len()), 0);
        image[sector * SECTOR..][..data.len()].copy_from_slice(&data);
    }
    image
}

/// Includes line feeds, which must not be taken for the one after a record, and runs of zeros.
fn sectors() -> impl Strategy<Value = Vec<u8>> {
    let fill = prop_oneof![Just(0), Just(b'\n'), Just(b'W'), any::<u8>()];
    vec((fill, 1..12_usize), 1..3)
        .prop_map(|runs| runs.iter().flat_map(|run| vec![run.0; run.1 * SECTOR]).collect())
}

fn written(dialect: Dialect, size: usize, writes: &[(usize, Vec<u8>)]) -> (Header, Vec<u8>) {
    let (size, records, name) = (Some(size as u64), Some(writes.len() as u64), Some("a: b".into()));
    let header =
        Header { parent: Some("base".into()), name, size, seal: Some(Seal([7; 32])), records, data: None };
    let mut layer = Vec::new();
    let mut writer = Writer::new(&mut layer, dialect, &header, &[]).unwrap();
    writes.iter().for_each(|(sector, data)| writer.record((sector * SECTOR) as u64, data).unwrap());
    (header, layer)
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 128, rng_seed: RngSeed::Fixed(6), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn records_of_any_dialect_in_any_order_give_what_a_model_does(
        parent_size in 0..30_000_usize,
        records in vec((0..64_usize, sectors(), any::<[bool; 3]>()), 0..8),
    ) {
        let parent: Vec<_> = (0..parent_size).map(|at| (at % 251) as u8 + 1).collect();
        let mut layer = b"HYPERLAYER/1.0\nChunk size: 65536\nAuthor:someone\n\n".to_vec();
        for (sector, data, [marked, upper, line_feed]) in &records {
            let line = format!("{}{sector:x} {:x}\n", if *marked { "W " } else { "" }, data.len() / SECTOR);
            layer.extend(if *upper { line.to_uppercase() } else { line }.bytes());
            layer.extend(data.iter().chain(line_feed.then_some(&b'\n')));
        }
        let expected = patched(&parent, records.into_iter().map(|record| (record.0, record.1)));
        prop_assert!(applied(&layer, &parent).unwrap() == expected);
    }

    #[test]
    fn a_written_layer_reads_back_and_any_cut_of_it_is_refused(
        dialect in prop_oneof![Just(Dialect::Plain), Just(Dialect::Lvdiff)],
        mut writes in vec((0..40_usize, sectors()), 0..4),
        tail in 1..SECTOR,
        cut in any::<prop::sample::Index>(),
    ) {
        writes.push((64, vec![9; tail]));
        let (parent, size) = (vec![1; 40_000], 64 * SECTOR + tail);
        let (header, layer) = written(dialect, size, &writes);
        prop_assert_eq!(Reader::new(&layer[..], String::new()).unwrap().header, header);
        prop_assert!(applied(&layer, &parent).unwrap() == patched(&parent, writes)[..size]);
        let last_record = layer.len() - SECTOR - if dialect == Dialect::Plain { "40 1\n".len() } else { "W 40 1\n\n".len() };
        for length in [cut.index(layer.len() - 1), last_record] {
            prop_assert!(applied(&layer[..length], &parent).unwrap_err().message.contains("is truncated"));
        }
    }

    #[test]
    fn a_garbled_layer_never_outgrows_its_header_or_panics(line in "[0-9a-fA-FWD+x :-]{0,40}", data in vec(any::<u8>(), 0..1100)) {
        let layer = [b"HYPERLAYER/1.0\nSize: 9000\n\n", line.as_bytes(), b"\n", &data].concat();
        prop_assert!(applied(&layer, &[1; 700]).map_or(true, |image| image.len() == 9000));
    }
}

#[test]
fn each_dialect_is_written_as_its_readers_expect() {
    for (dialect, line, after) in
        [(Dialect::Plain, "\n\nab 1\n", ""), (Dialect::Lvdiff, "\n\nW AB 1\n", "\n")]
    {
        let layer =
            String::from_utf8(written(dialect, 0xab * SECTOR + 2, &[(0xab, b"hi".into())]).1).unwrap();
        assert!(layer.starts_with("HYPERLAYER/1.0\nParent: base\n"));
        assert!(layer.ends_with(&format!("{line}hi{}{after}", "\0".repeat(510))));
        assert_eq!(layer.contains("Volume size: 88064\nChunk size: 65536\n"), dialect == Dialect::Lvdiff);
    }
}

#[test]
fn each_of_the_formats_own_tools_gives_the_size_the_parent_and_the_end() {
    let data = "x".repeat(2 * SECTOR);
    let lvdiff = "Name: snap\nVolume size: 9216\nChunk size: 1024\nDelta blocks: 2\nVolumeUUID: b\nBacking volumeUUID: a\n";
    let qcow2_img = "commit_id: b\nparrent_id: a\ncommit_msg: \nvirtual_size: 9216\nbacking_filename: t\nactual_size: 2048\n";
    for (header, first, second) in [
        (lvdiff, format!("W 0 2\n{data}\n"), format!("W A 2\n{data}\n")),
        (qcow2_img, format!("W 0 2\n{data}"), format!("W a 2\n{data}")),
    ] {
        let cut = format!("HYPERLAYER/1.0\n{header}\n{first}");
        let whole = format!("{cut}{second}");
        let mut expected = patched(&[1; 700], [0, 10].map(|sector| (sector, data.clone().into_bytes())));
        expected.resize(9216, 0);
        assert!(applied(whole.as_bytes(), &[1; 700]).unwrap() == expected, "{header}");
        assert!(applied(cut.as_bytes(), &[]).unwrap_err().message.contains("is truncated"), "{header}");
        let orphan =
            Reader::new(whole.as_bytes(), String::new()).unwrap().header.choose_parent(None, "layer");
        assert!(orphan.unwrap_err().message.contains("calls its parent \"a\""), "{header}");
    }
}

/// The hashes are of 512 zeros, from Python's zlib and hashlib.
#[test]
fn a_d_record_is_held_against_the_parent_even_after_a_write() {
    for hash in [
        "CRC32 00B2AA7578",
        "md5 bf619eac0cdf3f68d496ea9344137e8b",
        "SHA1 5c3eb80066420002bc3dcc7ca4ab6efad7ed4ae5",
        "SHA-256 076a27c79e5ace2a3d47f9dd2e83e4ff6ea8872b3c2218f66c92b89b55f36560",
    ] {
        let layer = format!("HYPERLAYER/1.0\n\nW 1 1\n{}D 1 1 {hash}\n\n", "x".repeat(SECTOR));
        assert_eq!(applied(layer.as_bytes(), &[0; 1024]).unwrap()[512..], [b'x'; SECTOR]);
        for wrong in [&[1; 1024][..], &[0; 512]] {
            assert!(applied(layer.as_bytes(), wrong).unwrap_err().message.starts_with("wrong parent"));
        }
    }
}

#[test]
fn each_fault_of_a_layer_is_named() {
    for (layer, kind, words) in [
        ("HYPERLAYER/2.0\n\n", Kind::Usage, "only HYPERLAYER/1.0"),
        ("HYPERLAYER/1.0\r\n\r\n", Kind::Verification, "CR LF"),
        ("HYPERLAYER/1.0\n1st: x\n\n", Kind::Verification, "byte 15 is not `key: value`"),
        ("HYPERLAYER/1.0\nSize: 4G\n\n", Kind::Verification, "no size"),
        ("HYPERLAYER/1.0\n\n0x10 1\n", Kind::Verification, "no record"),
        ("HYPERLAYER/1.0\n\nffffffffffffffff 1\n", Kind::Verification, "past 256 TiB"),
        ("HYPERLAYER/1.0\nSize: 512\n\n1 1\n", Kind::Verification, "past the size"),
        ("HYPERLAYER/1.0\n\nD 0 1 ADLER 1\n", Kind::Usage, "with ADLER"),
    ] {
        let failure = applied(layer.as_bytes(), &[]).unwrap_err();
        assert!(failure.kind == kind && failure.message.contains(words), "{layer:?}: {failure:?}");
    }
}
