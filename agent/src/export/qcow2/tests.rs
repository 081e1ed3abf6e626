use std::{collections::BTreeMap, path::Path, process::Command};

use proptest::{collection::btree_map, prelude::*, test_runner::RngSeed};

use super::*;

fn run(directory: &Path, line: &[&str]) {
    let output = Command::new(line[0])
        .args(&line[1..])
        .current_dir(directory)
        .output()
        .expect("qemu-utils is installed");
    assert!(output.status.success(), "{line:?}: {output:?}");
}

fn create(directory: &Path, name: &str) -> File {
    File::create_new(directory.join(name)).unwrap()
}

/// Blocks by position, each filled with one byte, so that many are equal and some are zeros.
fn blocks() -> impl Strategy<Value = BTreeMap<u64, u8>> {
    btree_map(prop_oneof![0..40_u64, 500..530_u64, 131_060..131_080_u64], 0..5_u8, 0..40)
}

fn write_raw(file: &File, size: u64, blocks: &BTreeMap<u64, u8>) {
    blocks.iter().for_each(|(&at, &fill)| file.write_all_at(&[fill; BLOCK], Position(at).offset()).unwrap());
    file.set_len(size).unwrap();
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 32, rng_seed: RngSeed::Fixed(6), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn qemu_finds_any_file_clean_and_equal_to_its_raw_twin(
        size in prop_oneof![0..170_000_u64, 2_090_000..2_200_000_u64, 536_860_000..536_900_000_u64],
        own in blocks(),
        parent in prop::option::of(blocks()),
        grain in prop::sample::select(&[Grain::Large, Grain::Block, Grain::PackedBlock, Grain::SharedBlock]),
    ) {
        let directory = tempfile::tempdir().unwrap();
        let [file, twin, base] = ["out", "twin", "base"].map(|name| create(directory.path(), name));
        for raw in [&twin, &base] {
            write_raw(raw, size, &parent.clone().unwrap_or_default());
        }
        for at in own.keys() {
            let start = Position(*at).offset() / grain.bytes() as u64 * grain.bytes() as u64;
            twin.write_all_at(&vec![0; grain.bytes()], start).unwrap();
        }
        write_raw(&twin, size, &own);
        let backing = parent.map(|_| Backing { name: "base".into(), format: Format::Raw });
        let mut writer = Qcow2Writer::new(&file, size, grain, backing).unwrap();
        for (&at, &fill) in &own {
            writer.put(Position(at), &vec![fill; Position(at).extent(1).bytes_within(size) as usize]).unwrap();
        }
        writer.finish().unwrap();
        run(directory.path(), &["qemu-img", "check", "out"]);
        run(directory.path(), &["qemu-img", "compare", "-f", "qcow2", "-F", "raw", "out", "twin"]);
    }
}

#[test]
fn a_block_that_overflows_its_count_is_stored_again_and_qemu_copies_it_on_write() {
    let directory = tempfile::tempdir().unwrap();
    let (file, blocks) = (create(directory.path(), "out"), u64::from(u16::MAX) + 3);
    let mut writer = Qcow2Writer::new(&file, Position(blocks).offset(), Grain::SharedBlock, None).unwrap();
    (0..blocks).for_each(|at| writer.put(Position(at), &[7; BLOCK]).unwrap());
    writer.finish().unwrap();
    let stored = std::fs::read(directory.path().join("out")).unwrap();
    assert_eq!(stored.chunks(BLOCK).filter(|cluster| *cluster == [7; BLOCK]).count(), 2);
    run(directory.path(), &["qemu-img", "check", "out"]);
    let last = format!("read -P 7 {} 16k", Position(blocks - 4).offset());
    run(
        directory.path(),
        &["qemu-io", "out", "-c", "write -P 9 0 4k", "-c", "read -P 7 4k 64k", "-c", &last],
    );
}

#[test]
fn counts_that_spill_into_another_block_count_themselves() {
    for blocks in 2038..2044 {
        let directory = tempfile::tempdir().unwrap();
        let file = create(directory.path(), "out");
        let mut writer =
            Qcow2Writer::new(&file, Position(blocks).offset(), Grain::SharedBlock, None).unwrap();
        (0..blocks).for_each(|at| writer.put(Position(at), &(at + 1).to_be_bytes()).unwrap());
        writer.finish().unwrap();
        run(directory.path(), &["qemu-img", "check", "out"]);
    }
}

#[test]
fn packed_blocks_of_every_length_lie_end_to_end_among_those_that_do_not_shrink() {
    let directory = tempfile::tempdir().unwrap();
    let (mut noise, mut bytes) = (blake3::Hasher::new().finalize_xof(), vec![0; 1200 * BLOCK]);
    bytes.chunks_mut(BLOCK).zip(0..).for_each(|(block, index)| noise.fill(&mut block[..index * 37 % BLOCK]));
    std::fs::write(directory.path().join("twin"), &bytes).unwrap();
    let file = create(directory.path(), "out");
    let mut writer = Qcow2Writer::new(&file, bytes.len() as u64, Grain::PackedBlock, None).unwrap();
    writer.put(Position(0), &bytes).unwrap();
    writer.finish().unwrap();
    run(directory.path(), &["qemu-img", "check", "out"]);
    run(directory.path(), &["qemu-img", "compare", "-f", "qcow2", "-F", "raw", "out", "twin"]);
    assert!(file.metadata().unwrap().len() < bytes.len() as u64 * 6 / 10);
}
